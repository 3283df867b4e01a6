"""How a file fared, from the answers for its pieces."""

import statistics
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import TypeVar

from torchfej.app.files.answers import Answer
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
from torchfej.io.errors import Caution

FAILED = "failed"

Kind = TypeVar("Kind", bound=Finding)

# The engine's own advice names arguments that a job does not have.
_ADVICE = {
    Status.NOT_FINITE: "a page has no usable values",
    Status.UNIDENTIFIED: "if you can guess the blur, give it with --refine",
}
_CAUTIONS = (Remark.SHARP, Remark.UNIDENTIFIED, Remark.HALOS)


@dataclass(frozen=True)
class Outcome:
    """One line of the report.

    Attributes:
        status: The value of a `Status`, or `FAILED` if nothing was written.
        noise: The noise level used, as the mean over the pieces.
        seconds: The time spent solving; a batch's time is divided among its images.
        notes: Remarks, with any `Caution` first, or the reason for a failure.
        skipped: Whether an earlier run did the work.
        misfit: The residual over the noise, of the worst piece that was restored.
        is_unchanged: Whether every page was sharp, or had a blur that was not identified.
    """

    source: Path
    status: str
    output: Path | None = None
    noise: float | None = None
    seconds: float | None = None
    notes: Sequence[str] = ()
    skipped: bool = False
    misfit: float | None = None
    is_unchanged: bool = False

    @property
    def figures(self) -> str:
        misfit = "" if self.misfit is None else f", misfit {self.misfit:.2f}"
        return f"noise {self.noise:.3g}{misfit}, {self.seconds:.2f} s"

    @classmethod
    def of_failure(cls, source: Path, reason: object) -> "Outcome":
        return cls(source, FAILED, notes=(str(reason).removeprefix(f"{source}: "),))


def outcome_of(
    source: Path,
    output: Path,
    answers: list[Answer],
    white: float,
    first: list[str],
    last: list[str],
) -> Outcome:
    """The findings are put into words between these notes. `white` is in the file's units."""
    statuses = [answer.status for answer in answers]
    notes = [*first, *_in_words(answers, white), *(n for a in answers for n in a.notes), *last]
    notes += [_ADVICE[status] for status in statuses if status in _ADVICE]
    return Outcome(
        source,
        status=worst_status(statuses).value,
        output=output,
        noise=statistics.fmean([each.noise for each in answers if each.noise is not None] or [0]),
        seconds=sum(answer.seconds for answer in answers),
        notes=sorted(dict.fromkeys(notes), key=lambda note: not isinstance(note, Caution)),
        misfit=max((each.misfit for each in answers if each.misfit is not None), default=None),
        is_unchanged=all(answer.is_unchanged for answer in answers),
    )


def _in_words(results: list[Answer], white: float) -> Iterator[str]:
    """The findings of all pages, with their figures summed up and in the file's own units."""
    findings = [finding for result in results for finding in result.findings]
    up_to = "up to " * (len(results) > 1)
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
                yield Caution(
                    f"the residual is {up_to}{misfit:.3g} times the noise: check the kernel, "
                    f"or --noise {noise:.3g}{counts} would fit"
                )
            case Remark.SHARP | Remark.UNIDENTIFIED if is_partly_restored:
                yield Caution(f"on some pages, {finding}")
            case Remark():
                yield Caution(finding) if finding in _CAUTIONS else str(finding)
            case _:
                yield from map(str, like(finding))
