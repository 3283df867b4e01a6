"""One input file: where its results go, and how it fared."""

from dataclasses import dataclass
from pathlib import Path

from torchfej.app.files.naming import split_ome
from torchfej.app.files.views import Views
from torchfej.io.formats import SUFFIXES, format_of_suffix
from torchfej.io.picture import Picture
from torchfej.io.writing import check_writable, output_suffix

FAILED = "failed"


@dataclass(frozen=True)
class Task:
    """An input and the names reserved for it.

    Attributes:
        source: The input file.
        output: The result's path, if its format can hold the picture.
        spare_stem: The stem to use with another suffix. `None` if the user chose the name.
        comparison: Where the before-and-after picture goes, if one is wanted.
        fingerprint: Stands for the input and the settings. `None` if no record is to be kept.
        kernel: Where the kernel goes, if it is estimated.
        views: Where the pictures for the report page go, if there is one.
        work_fingerprint: If it is restored in blocks: as `fingerprint`, for those that are done.
    """

    source: Path
    output: Path
    spare_stem: str | None
    comparison: Path | None
    fingerprint: str | None
    kernel: Path | None = None
    views: Views | None = None
    work_fingerprint: str = ""

    def outputs_for(self, count: int) -> list[Path]:
        """For a file with this many images."""
        stem, suffix = split_ome(self.output.name)
        names = (f"{stem}_image{number}{suffix}" for number in range(1, count + 1))
        return [self.output] if count == 1 else list(map(self.output.with_name, names))

    @property
    def possible_outputs(self) -> list[Path]:
        """Every path that `output_for` can give, or with which `outputs_for` can begin."""
        if self.work_fingerprint:
            return [self.output, self.outputs_for(2)[0]]
        if self.spare_stem is None:
            return [self.output]
        spare = [self.output.with_name(self.spare_stem + known[0]) for known in SUFFIXES.values()]
        return [self.output, *spare] if format_of_suffix(self.output) else spare

    def output_for(self, picture: Picture) -> Path:
        """Choose the result's path, or raise a `ValueError` if the user's cannot hold it."""
        if self.spare_stem is None:
            check_writable(self.output, picture)
            return self.output
        suffix = output_suffix(self.source, picture)
        same = suffix == self.output.suffix
        return self.output if same else self.output.with_name(self.spare_stem + suffix)


@dataclass(frozen=True)
class Outcome:
    """One line of the report.

    Attributes:
        source: The input file.
        status: The value of a `Status`, or `FAILED` if nothing was written.
        output: The file written.
        noise: The noise level used, as the mean over the pages.
        seconds: The time spent solving; a batch's time is divided among its images.
        notes: Remarks, or the reason for a failure.
        skipped: Whether an earlier run did the work.
        misfit: The residual over the noise, of the worst page that was restored.
        is_unchanged: Whether every page was sharp, or had a blur that was not identified.
    """

    source: Path
    status: str
    output: Path | None = None
    noise: float | None = None
    seconds: float | None = None
    notes: tuple[str, ...] = ()
    skipped: bool = False
    misfit: float | None = None
    is_unchanged: bool = False

    @property
    def figures(self) -> str:
        misfit = "" if self.misfit is None else f", misfit {self.misfit:.2f}"
        return f"noise {self.noise:.3g}{misfit}, {self.seconds:.2f} s"

    @classmethod
    def of_failure(cls, source: Path, reason: object) -> "Outcome":
        """Report a file as failed."""
        return cls(source, FAILED, notes=(str(reason).removeprefix(f"{source}: "),))
