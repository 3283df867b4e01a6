"""One line of the report from the answers for a file's pieces."""

import statistics
from collections.abc import Iterator
from dataclasses import astuple
from pathlib import Path
from typing import TypeVar

from torchfej.app.files.pieces import OpenFile, Restored
from torchfej.app.files.task import Outcome
from torchfej.app.statuses import worst_status
from torchfej.engine.result import Status
from torchfej.imaging.findings import (
    Clipping,
    Defects,
    Finding,
    Misfit,
    Overlays,
    PhotonNoise,
    Remark,
)
from torchfej.io.depth import white_of
from torchfej.io.picture import Picture

Kind = TypeVar("Kind", bound=Finding)

# The engine's own advice names arguments that a job does not have.
_ADVICE = {
    Status.NOT_FINITE: "a page has no usable values",
    Status.UNIDENTIFIED: "if you can guess the blur, give it with --refine",
}


def outcome_of(
    file: OpenFile, results: list[Restored], written: Picture, losses: list[str]
) -> Outcome:
    """`losses` are the notes from writing."""
    later = [*written.notes, *_clipping(file.picture, written), *losses]
    white = white_of(file.picture.pages[0])
    return summed_up(file.task.source, file.output, results, white, file.notes, later)


def summed_up(
    source: Path,
    output: Path,
    results: list[Restored],
    white: float,
    first: list[str],
    last: list[str],
) -> Outcome:
    """The findings are put into words between these notes. `white` is in the file's units."""
    statuses = [result.status for result in results]
    notes = [
        *first,
        *_in_words(results, white),
        *(n for each in results for n in each.notes),
        *last,
    ]
    notes += [_ADVICE[status] for status in statuses if status in _ADVICE]
    # A page without values has no noise to measure, and an unchanged one was not fitted.
    measured = [result for result in results if result.status is not Status.NOT_FINITE] or results
    return Outcome(
        source,
        status=worst_status(statuses).value,
        output=output,
        noise=statistics.fmean(result.noise for result in measured),
        seconds=sum(result.seconds for result in results),
        notes=tuple(dict.fromkeys(notes)),
        misfit=max((each.misfit for each in measured if not each.is_unchanged), default=None),
        is_unchanged=all(result.is_unchanged for result in results),
    )


def _in_words(results: list[Restored], white: float) -> Iterator[str]:
    """The findings of all pages, with their figures summed up and in the file's own units."""
    findings, up_to = (
        [f for result in results for f in result.findings],
        "up to " * (len(results) > 1),
    )
    is_partly_restored = not all(result.is_unchanged for result in results)

    def like(finding: Kind) -> list[Kind]:
        return [each for each in findings if isinstance(each, type(finding))]

    distinct: dict[object, Finding] = {f if isinstance(f, Remark) else type(f): f for f in findings}
    for finding in distinct.values():
        match finding:
            case PhotonNoise():
                gain = white * statistics.median(each.gain for each in like(finding))
                offset = white * statistics.median(each.offset for each in like(finding))
                yield f"{finding} (gain {gain:.3g}, offset {offset:.4g})"
            case Defects():
                yield str(Defects(sum(each.count for each in like(finding))))
            case Overlays():
                yield f"{up_to}{max(like(finding), key=lambda each: each.share)}"
            case Clipping():
                worst = Clipping(*map(max, zip(*map(astuple, like(finding)), strict=True)))
                yield f"{up_to}{worst}: --depth float keeps it"
            case Misfit():
                misfit, noise = map(max, zip(*map(astuple, like(finding)), strict=True))
                counts = f" ({white * noise:.3g} in the file's own units)" * (white != 1)
                yield (
                    f"the residual is {up_to}{misfit:.3g} times the noise: check the kernel, "
                    f"or --noise {noise:.3g}{counts} would fit"
                )
            case Remark.SHARP | Remark.UNIDENTIFIED if is_partly_restored:
                yield f"some pages: {finding}"
            case Remark():
                yield str(finding)
            case _:
                yield from map(str, like(finding))


def _clipping(source: Picture, written: Picture) -> list[str]:
    """Tell of the values that a change to unsigned samples cannot hold."""
    outside = sum(
        int(((page.pixels < 0) | (page.pixels > 1)).sum())
        for page, before in zip(written.pages, source.pages, strict=True)
        if page.sample_type.kind == "u" and before.sample_type.kind in "fi"
    )
    return [f"{outside:,} values outside 0 to 1 clipped: use --depth float"] if outside else []
