"""How a file fared, from the answers for its pieces."""

import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import astuple
from pathlib import Path
from typing import Any, NamedTuple

from torchfej.app.files.answers import Answer
from torchfej.engine.result import Status
from torchfej.imaging.findings import Clipping, Defects, Misfit, Overlays, PhotonNoise, Remark
from torchfej.io.errors import Caution

FATES = "restored", "left unchanged", "already done", "failed"
RESTORED, UNCHANGED, SKIPPED, FAILED = FATES

# The engine's own advice names arguments that a job does not have.
_ADVICE = {
    Status.NOT_FINITE: "a page has no usable values",
    Status.UNIDENTIFIED: "if you can guess the blur, give it with --refine",
}


class Outcome(NamedTuple):
    """One line of the report.

    Attributes:
        status: The value of a `Status`, or `FAILED` if nothing was written.
        noise: The noise level used, as the mean over the pieces.
        seconds: The time spent solving; a batch's time is divided among its images.
        notes: Remarks, with any `Caution` first, or the reason for a failure.
        misfit: The residual over the noise, of the worst piece that was restored.
        fate: One of `FATES`.
    """

    source: Path
    status: str
    output: Path | None = None
    noise: float | None = None
    seconds: float | None = None
    notes: Sequence[str] = ()
    misfit: float | None = None
    fate: str = RESTORED

    @classmethod
    def of(cls, source: Path, output: Path, answers: list[Answer], notes: list[str]) -> "Outcome":
        notes = [*notes, *(_ADVICE[each.status] for each in answers if each.status in _ADVICE)]
        levels = [each.noise for each in answers if each.noise is not None]
        return cls(
            source,
            status=Status.worst(each.status for each in answers).value,
            output=output,
            noise=statistics.fmean(levels or [0]),
            seconds=sum(each.seconds for each in answers),
            notes=sorted(dict.fromkeys(notes), key=lambda note: not isinstance(note, Caution)),
            misfit=max((each.misfit for each in answers if each.misfit is not None), default=None),
            fate=UNCHANGED if all(each.is_unchanged for each in answers) else RESTORED,
        )

    @classmethod
    def of_failure(cls, source: Path, reason: object) -> "Outcome":
        return cls(source, FAILED, notes=[str(reason).removeprefix(f"{source}: ")], fate=FAILED)

    @property
    def figures(self) -> str:
        misfit = "" if self.misfit is None else f", misfit {self.misfit:.2f}"
        return f"noise {self.noise:.3g}{misfit}, {self.seconds:.2f} s"


def notes_on(answers: list[Answer], white: float) -> Iterator[str]:
    """What was found on all pages, summed up and in the file's units, in which 1 is `white`."""
    if count := sum(answer.not_finite for answer in answers):
        yield f"{count:,} NaN or infinite values treated as unobserved"
    by_kind: dict[object, list[Any]] = defaultdict(list)
    for finding in (finding for answer in answers for finding in answer.findings):
        by_kind[finding if isinstance(finding, Remark) else type(finding)].append(finding)
    up_to = "up to " * (len(answers) > 1)
    for alike in by_kind.values():
        match alike[0]:
            case PhotonNoise():
                gain = white * statistics.median(each.gain for each in alike)
                offset = white * statistics.median(each.offset for each in alike)
                yield f"{alike[0]} (gain {gain:.3g}, offset {offset:.4g})"
            case Defects():
                yield str(Defects(sum(each.count for each in alike)))
            case Overlays():
                yield f"{up_to}{Overlays(*_greatest(alike))}"
            case Clipping():
                yield f"{up_to}{Clipping(*_greatest(alike))}: --depth float keeps it"
            case Misfit():
                misfit, noise = _greatest(alike)
                counts = f" ({white * noise:.3g} in the file's own units)" * (white != 1)
                yield Caution(
                    f"the residual is {up_to}{misfit:.3g} times the noise: check the kernel, "
                    f"or --noise {noise:.3g}{counts} would fit"
                )
            case Remark.SHARP | Remark.UNIDENTIFIED if not all(a.is_unchanged for a in answers):
                yield Caution(f"on some pages, {alike[0]}")
            case Remark.SHARP | Remark.UNIDENTIFIED | Remark.HALOS:
                yield Caution(alike[0])
            case _:
                yield from map(str, alike)
    yield from (note for answer in answers for note in answer.notes)


def _greatest(findings: list[Any]) -> list[float]:
    """Of each of their figures."""
    return [max(figures) for figures in zip(*map(astuple, findings), strict=True)]
