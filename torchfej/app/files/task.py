"""One input file, and where its results go."""

from dataclasses import dataclass
from pathlib import Path

from torchfej.app.files.naming import split_ome
from torchfej.app.files.views import Views
from torchfej.io.depth import Depth, with_depth
from torchfej.io.formats import SUFFIXES, format_of_suffix
from torchfej.io.source import Source
from torchfej.io.writing import check_writable, output_suffix


@dataclass(frozen=True)
class Task:
    """An input and the names reserved for it.

    Attributes:
        output: The result's path, if its format can hold the picture.
        spare_stem: The stem to use with another suffix. `None` if the user chose the name.
        fingerprint: Stands for the input and the settings.
        is_ome: Whether each of its images is written as OME-TIFF or OME-Zarr.
        floats: Where light goes that the result's format cannot hold.
        comparison: Where the before-and-after picture goes, if one is wanted.
        kernel: Where the kernel goes, if it is estimated.
        views: Where the pictures for the report page go, if there is one.
    """

    source: Path
    output: Path
    spare_stem: str | None
    fingerprint: str = ""
    is_ome: bool = False
    floats: Path = Path()
    comparison: Path | None = None
    kernel: Path | None = None
    views: Views | None = None

    @property
    def possible_outputs(self) -> list[Path]:
        """Every path with which `outputs_for` can begin."""
        if self.is_ome:
            return [self.output, self._numbered(1)]
        if self.spare_stem is None:
            return [self.output]
        spare = [self.output.with_name(self.spare_stem + known[0]) for known in SUFFIXES.values()]
        return [self.output, *spare] if format_of_suffix(self.output) else spare

    def outputs_for(self, source: Source, depth: Depth) -> list[Path]:
        """Choose the result's paths, or raise a `ValueError` if the user's cannot hold it."""
        if self.is_ome:
            count = len(source.images)
            return [self.output] if count == 1 else [self._numbered(n + 1) for n in range(count)]
        picture = with_depth(source.picture, depth)
        if self.spare_stem is None:
            check_writable(self.output, picture)
            return [self.output]
        suffix = output_suffix(self.source, picture)
        same = suffix == self.output.suffix
        return [self.output if same else self.output.with_name(self.spare_stem + suffix)]

    def _numbered(self, number: int) -> Path:
        stem, suffix = split_ome(self.output.name)
        return self.output.with_name(f"{stem}_image{number}{suffix}")
