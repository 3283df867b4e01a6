"""What a TIFF's pages make up together, and whether they are all there."""

import math
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from torchfej.io.exif import SIDEWAYS
from torchfej.io.formats import format_of_content
from torchfej.io.image import Acquisition
from torchfej.io.microscopy.ome import acquisition_in
from torchfej.io.picture import Series
from torchfej.io.tiff.tags import imagej_voxel_size, orientation_in
from torchfej.io.units import seconds

_DESCRIPTION = 270
Numbers = dict[tuple[Path, Any], range]  # of the pages that each directory of each file has become


def members_of(path: Path) -> list[Path]:
    """The files over which the images of an OME-TIFF are spread, or else only itself."""
    with suppress(Exception), tifffile.TiffFile(path) as tiff:  # reading reports any damage
        root = _ome_root(path, tiff)
        return sorted({path, *(file for _, data in _own_images(root, path) for _, file in data)})
    return [path]


def is_described_in_place(path: Path, is_whole: bool) -> bool:
    """False if it has OME-XML that would be untrue of a copy of its pages, whole or cropped."""
    with suppress(Exception), tifffile.TiffFile(path) as tiff:
        files = {each.text for each in _ome_root(path, tiff).iterfind(".//{*}UUID")}
        return is_whole and len(files) < 2 and "BinaryOnly" not in str(tiff.ome_metadata)
    return True


def _ome_root(path: Path, tiff: tifffile.TiffFile) -> Element:
    """A member of a set may only point to the XML, in another member or in a companion file."""
    root = ElementTree.fromstring(tiff.ome_metadata or "")
    if (pointer := root.find("{*}BinaryOnly")) is None:
        return root
    holder = path.parent / pointer.attrib["MetadataFile"]
    is_tiff = format_of_content(holder) == "TIFF"
    shared = ElementTree.fromstring(
        tifffile.tiffcomment(holder) or "" if is_tiff else holder.read_bytes()
    )
    shared.set("UUID", root.get("UUID", ""))
    return shared


def series_in(path: Path, tiff: tifffile.TiffFile, numbers: Numbers) -> tuple[Series, ...]:
    """How the pages make up images. Raises anything if their description does not fit them."""
    if tiff.ome_metadata:
        root = _ome_root(path, tiff)
        found = [_of_ome(root, *each, numbers) for each in _own_images(root, path)]
    else:
        kept = (each for each in tiff.series if (path, each.keyframe.index) in numbers)
        found = [_of_tifffile(each, path, numbers) for each in kept]
        # Pages that were saved one at a time, or that nothing describes, are one stack.
        if len(found) > 1 and (len(found) == len(numbers) or tiff.series[0].kind == "generic"):
            return ()
    used = np.concatenate([each.pages.ravel() for each in found])
    if sorted(used.tolist()) != list(range(sum(map(len, numbers.values())))):
        raise ValueError("the pages are not those described")
    return tuple(map(_transposed, found) if orientation_in(tiff.pages.first) in SIDEWAYS else found)


def _transposed(series: Series) -> Series:
    z, y, x = series.about.voxel_size
    return series._replace(about=series.about._replace(voxel_size=(z, x, y)))


def _own_images(root: Element, path: Path) -> Iterator[tuple[Element, list[tuple[Element, Path]]]]:
    """The images that have planes in this file, and each run of their planes with its file."""
    is_alone = len({each.text for each in root.iterfind(".//{*}UUID")}) < 2

    def file_of(run: Element) -> Path:
        uuid = run.find("{*}UUID")
        if is_alone or uuid is None or uuid.text == root.get("UUID"):  # also if it was renamed
            return path
        return path.parent / uuid.get("FileName", path.name)

    for image in root.iterfind("{*}Image"):
        runs = [(run, file_of(run)) for run in image.findall(".//{*}TiffData") or [Element("all")]]
        if any(file == path for _, file in runs):
            yield image, runs


def _of_ome(
    root: Element, image: Element, runs: list[tuple[Element, Path]], numbers: Numbers
) -> Series:
    pixels = next(image.iterfind("{*}Pixels"))
    axes = pixels.attrib["DimensionOrder"][:1:-1]
    sizes = {axis: int(pixels.attrib[f"Size{axis}"]) for axis in axes}
    sizes["C"] //= int(next(pixels.iterfind("{*}Channel"), pixels).get("SamplesPerPixel", 1))
    shape, planes, pages = tuple(sizes.values()), math.prod(sizes.values()), {}
    for run, file in runs:
        first = np.ravel_multi_index([int(run.get(f"First{axis}", 0)) for axis in axes], shape)
        usual = 1 if "IFD" in run.attrib else planes
        count = run.get("PlaneCount") or run.get("NumPlanes") or usual
        for n in range(int(count)):
            pages[int(first) + n] = numbers[file, int(run.get("IFD", 0)) + n][0]
    ordered = np.reshape([pages[n] for n in range(planes)], shape)
    return Series(axes, ordered, acquisition_in(root, image))


def _of_tifffile(series: tifffile.TiffPageSeries, path: Path, numbers: Numbers) -> Series:
    if series.dataoffset is not None and series.size == len(numbers) * series.keyframe.size:
        pages = [n for own in numbers.values() for n in own]  # spares reading them all again
    else:
        pages = [n for page in series.pages for n in numbers[path, page and page.index]]
    leading = next(n for n in range(series.ndim) if math.prod(series.shape[:n]) == len(pages))
    about = Acquisition(path.stem)
    if stated := series.keyframe.parent.imagej_metadata:
        interval = seconds(stated.get("finterval"), stated.get("tunit", "s"))
        about = about._replace(voxel_size=imagej_voxel_size(series.keyframe), interval=interval)
    return Series(series.axes[:leading], np.reshape(pages, series.shape[:leading]), about)


def check_complete(tiff: tifffile.TiffFile, directories: list[tifffile.TiffPage]) -> None:
    """Catch a cut-off file, of which tifffile would return the pages that are left."""
    file = tiff.filehandle
    last_link = tiff.pages.next_page_offset
    if not directories or last_link is None:
        raise EOFError("no page found")
    file.seek(last_link)
    if any(file.read(tiff.tiff.offsetsize)):
        raise EOFError(f"it ends after page {len(directories)}")
    for page in directories:
        ends = list(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False)))
        is_short = len(ends) < math.prod(page.chunked)
        if page.compression == tifffile.COMPRESSION.NONE:  # whose counts are often overstated
            ends, is_short = [page.dataoffsets[0] + page.nbytes] * page.is_final, False
        if is_short or max(ends, default=0) > file.size:
            raise EOFError("pixel data is missing")
    # OME-XML comes last, and tifffile passes over a tag whose value is not in the file.
    file.seek(directories[0].offset)
    (count,) = struct.unpack(tiff.tiff.tagnoformat, file.read(tiff.tiff.tagnosize))
    codes = np.frombuffer(file.read(count * tiff.tiff.tagsize), f"{tiff.byteorder}u2")
    if _DESCRIPTION in codes[:: tiff.tiff.tagsize // 2] and _DESCRIPTION not in directories[0].tags:
        raise EOFError("its description is missing")
    announced = (tiff.imagej_metadata or {}).get("images", 1)
    if len(directories) == 1 and directories[0].nbytes * announced > file.size and announced > 1:
        raise EOFError("slices are missing")
