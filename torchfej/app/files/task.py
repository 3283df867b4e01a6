"""Names that no two inputs share, even on a disk that ignores case and accents' encoding."""

import itertools
import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from torchfej.app.files.views import Views
from torchfej.io.depth import Depth, with_depth
from torchfej.io.formats import SUFFIXES, format_of_suffix
from torchfej.io.source import Source
from torchfej.io.writing import check_writable, output_suffix

_LONGEST_PREFIX = 60


class Task(NamedTuple):
    """An input and the names reserved for it.

    Attributes:
        output: The result's path, if its format can hold the picture.
        spare_stem: The stem to use with another suffix, which shows only once the file has been
            read, perhaps by another worker. `None` if the user chose the name.
        floats: Where light goes that the result's format cannot hold.
        fingerprint: Stands for the input and the settings.
        is_ome: Whether each of its images is written as OME-TIFF or OME-Zarr.
        comparison: Where the before-and-after picture goes, if one is wanted.
        kernel: Where the kernel goes, if it is estimated.
        views: Where the pictures for the report page go, if there is one.
    """

    source: Path
    output: Path
    spare_stem: str | None
    floats: Path
    fingerprint: str = ""
    is_ome: bool = False
    comparison: Path | None = None
    kernel: Path | None = None
    views: Views | None = None

    @property
    def extras(self) -> list[Path]:
        return [path for path in (self.comparison, self.kernel) if path]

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
        stem, suffix = _split_ome(self.output.name)
        return self.output.with_name(f"{stem}_image{number}{suffix}")


def tasks_in(folder: Path, sources: list[Path]) -> Iterator[Task]:
    """Name each input's result: as the input if possible, else with its folder or a number.

    Example:
        >>> for task in tasks_in(Path(), [Path("a/x.png"), Path("b/x.png"), Path("b/y.gif")]):
        ...     print(task.output, task.spare_stem)
        a-x.png a-x
        b-x.png b-x
        y.gif y
    """
    namesakes = defaultdict(list)
    for source in sources:
        namesakes[_folded(source.name)].append(source)
    qualified = dict(itertools.chain(*map(_told_apart, namesakes.values())))
    usual = list(_numbered([Path(qualified[source]) for source in sources]))

    users_of_stem = Counter(_folded(_stem(name)) for name in usual)
    # The images of `a.lif` become `a_image1` and so on, which another input may be called.
    users_of_stem.update([bare for stem in users_of_stem if (bare := without_number(stem)) != stem])
    taken = set(users_of_stem)
    for source, name in zip(sources, usual, strict=True):
        stem = _stem(name)
        if users_of_stem[_folded(stem)] > 1:
            stem = _claim(f"{stem}-{name.suffix[1:]}", "", taken)
        floats = _claim(f"{stem}-float", "", taken) + ".tif"
        yield Task(source, folder / name.name, stem, folder / floats)


def _split_ome(name: str) -> tuple[str, str]:
    """A name's stem, and its suffix with any `.ome` before that."""
    stem = Path(name).stem
    stem = stem[: -len(".ome")] if stem.lower().endswith(".ome") else stem
    return stem, name[len(stem) :]


def without_number(name: str) -> str:
    """The name from which that of one of a file's several images is made."""
    return re.sub(r"(?i)_image\d+(?=(\.ome)?(\.\w+)?$)", "", name)


def _stem(name: Path) -> str:
    """Take off both suffixes of such names as `m51.fits.gz` and `cells.ome.tif`."""
    is_packed = name.suffix.lower() in (".gz", ".fz")
    return Path(name.stem).stem if is_packed else _split_ome(name.name)[0]


def _told_apart(namesakes: list[Path]) -> Iterator[tuple[Path, str]]:
    """Put the folders in which files of one name differ in front of that name."""
    folders = [Path(os.path.realpath(source.parent)).parts for source in namesakes]
    shared = len(os.path.commonprefix(folders))  # noqa: RUF071 (given parts, it compares parts)
    for source, parts in zip(namesakes, folders, strict=True):
        prefix = "".join(f"{part}-" for part in parts[max(shared, 1) :])
        yield source, prefix[-_LONGEST_PREFIX:] + source.name


def _numbered(names: list[Path]) -> Iterator[Path]:
    """Number repeated names, without taking a name that another file came with."""
    taken, seen = {_folded(name.name) for name in names}, set()
    for name in names:
        yield Path(_claim(name.stem, name.suffix, taken)) if _folded(name.name) in seen else name
        seen.add(_folded(name.name))


def _claim(stem: str, suffix: str, taken: set[str]) -> str:
    numbered = (f"{stem}-{number}{suffix}" for number in itertools.count(2))
    candidates = itertools.chain([stem + suffix], numbered)
    name = next(each for each in candidates if _folded(each) not in taken)
    taken.add(_folded(name))
    return name


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKD", name).casefold()
