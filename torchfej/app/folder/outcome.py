"""One line of the report from the answers for a file's pieces."""

import statistics

from torchfej.app.folder.pieces import OpenFile, Restored
from torchfej.app.folder.task import Outcome
from torchfej.app.statuses import worst_status
from torchfej.engine.result import Status
from torchfej.imaging.notes import (
    GROWING_NOISE,
    LEAST_CLIPPED,
    UNCHANGED,
    clipping_note,
    defects_note,
)
from torchfej.io.picture import Picture

# The engine's own advice names arguments that a job does not have.
_MISFIT = "fits the input only loosely: check the kernel, or raise --noise"
_ADVICE = {
    Status.NOT_FINITE: "a page has no usable values",
    Status.UNIDENTIFIED: "if you can guess the blur, give it with --refine",
}


def outcome_of(
    file: OpenFile, results: list[Restored], written: Picture, losses: list[str]
) -> Outcome:
    """`losses` are the notes from writing."""
    statuses = [result.status for result in results]
    notes = [*file.notes, *_solver_notes(results)]
    notes += [*written.notes, *_clipping(file.picture, written), *losses]
    notes += [_ADVICE.get(status, _MISFIT) for status in statuses if status is not Status.FEASIBLE]
    # A page without values has no noise to measure.
    levels = [result.noise for result in results if result.status is not Status.NOT_FINITE]
    if not all(result.is_unchanged for result in results):
        notes = [f"some pages: {note}" if note in UNCHANGED else note for note in notes]
    return Outcome(
        file.task.source,
        status=worst_status(statuses).value,
        output=file.output,
        noise=statistics.fmean(levels),
        seconds=sum(result.seconds for result in results),
        notes=tuple(dict.fromkeys(notes)),
    )


def _solver_notes(results: list[Restored]) -> list[str]:
    """Each once, with the figures of all pages."""
    notes = [note for result in results for note in result.notes]
    if counted := [result.findings for result in results if GROWING_NOISE in result.notes]:
        gain = statistics.median(each.gain for each in counted)
        offset = statistics.median(each.offset for each in counted)
        told = f"{GROWING_NOISE} (gain {gain:.3g}, offset {offset:.4g})"
        notes = [told if note == GROWING_NOISE else note for note in notes]
    if defects := sum(result.findings.defects for result in results):
        notes.append(defects_note(defects))
    if (clipped := max(result.findings.clipped for result in results)) >= LEAST_CLIPPED:
        notes.append(
            f"{'up to ' * (len(results) > 1)}{clipping_note(clipped)}: --depth float keeps it"
        )
    return notes


def _clipping(source: Picture, written: Picture) -> list[str]:
    """Tell of the values that a change to unsigned samples cannot hold."""
    outside = sum(
        int(((page.pixels < 0) | (page.pixels > 1)).sum())
        for page, before in zip(written.pages, source.pages, strict=True)
        if page.sample_type.kind == "u" and before.sample_type.kind in "fi"
    )
    return [f"{outside:,} values outside 0 to 1 clipped: use --depth float"] if outside else []
