"""Output names that no two inputs share, even on a disk that ignores case and accents' encoding."""

import itertools
import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

_LONGEST_PREFIX = 60


class Names(NamedTuple):
    """What one input may be called in the output folder.

    Attributes:
        usual: The name to use if the suffix stays.
        stem: A stem that belongs to this input alone, for any other suffix. Whether the suffix
            can stay is known only once the file has been read, perhaps by another worker.
        floats: For light that the result's format cannot hold.
    """

    usual: str
    stem: str
    floats: str


def output_names(sources: list[Path]) -> list[Names]:
    """Name each input's result: as the input if possible, else with its folder or a number.

    Example:
        >>> for names in output_names([Path("a/x.png"), Path("b/x.png"), Path("b/y.gif")]):
        ...     print(*names[:2])
        a-x.png a-x
        b-x.png b-x
        y.gif y
    """
    namesakes = defaultdict(list)
    for source in sources:
        namesakes[_folded(source.name)].append(source)
    qualified = {
        source: name for group in namesakes.values() for source, name in _told_apart(group)
    }
    usual = _numbered([Path(qualified[source]) for source in sources])

    users_of_stem = Counter(_folded(_stem(name)) for name in usual)
    # The images of `a.lif` become `a_image1` and so on, which another input may be called.
    users_of_stem.update([bare for stem in users_of_stem if (bare := without_number(stem)) != stem])
    taken = set(users_of_stem)
    names = []
    for name in usual:
        stem = _stem(name)
        if users_of_stem[_folded(stem)] > 1:
            stem = _claim(f"{stem}-{name.suffix[1:]}", "", taken)
        names.append(Names(name.name, stem, _claim(f"{stem}-float", "", taken) + ".tif"))
    return names


def split_ome(name: str) -> tuple[str, str]:
    """A name's stem, and its suffix with any `.ome` before that."""
    stem = Path(name).stem
    stem = stem[: -len(".ome")] if stem.lower().endswith(".ome") else stem
    return stem, name[len(stem) :]


def without_number(name: str) -> str:
    """The name from which that of one of a file's several images is made."""
    return re.sub(r"(?i)_image\d+(?=(\.ome)?(\.\w+)?$)", "", name)


def _stem(name: Path) -> str:
    """Take off both suffixes of such names as `m51.fits.gz` and `cells.ome.tif`."""
    return (
        Path(name.stem).stem if name.suffix.lower() in (".gz", ".fz") else split_ome(name.name)[0]
    )


def _told_apart(namesakes: list[Path]) -> Iterable[tuple[Path, str]]:
    """Put the folders in which files of one name differ in front of that name."""
    folders = [Path(os.path.realpath(source.parent)).parts for source in namesakes]
    shared = len(os.path.commonprefix(folders))  # noqa: RUF071 (given parts, it compares parts)
    for source, parts in zip(namesakes, folders, strict=True):
        prefix = "".join(f"{part}-" for part in parts[max(shared, 1) :])
        yield source, prefix[-_LONGEST_PREFIX:] + source.name


def _numbered(names: list[Path]) -> list[Path]:
    """Number repeated names, without taking a name that another file came with."""
    taken = {_folded(name.name) for name in names}
    seen: set[str] = set()
    unique = []
    for name in names:
        repeated = _folded(name.name) in seen
        seen.add(_folded(name.name))
        unique.append(Path(_claim(name.stem, name.suffix, taken)) if repeated else name)
    return unique


def _claim(stem: str, suffix: str, taken: set[str]) -> str:
    numbered = (f"{stem}-{number}{suffix}" for number in itertools.count(2))
    candidates = itertools.chain([stem + suffix], numbered)
    name = next(each for each in candidates if _folded(each) not in taken)
    taken.add(_folded(name))
    return name


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKD", name).casefold()
