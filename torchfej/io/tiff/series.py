"""What a TIFF's pages make up together, and whether they are all there."""

import math
import struct
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import tifffile

_DESCRIPTION = 270


def members_of(path: Path) -> list[Path]:
    """The files of the OME-TIFF set that this one belongs to, or else only itself."""
    with suppress(Exception), tifffile.TiffFile(path) as tiff:  # reading reports any damage
        root = ElementTree.fromstring(tiff.ome_metadata or "")
        names = {each.text: each.get("FileName") for each in root.iterfind(".//{*}UUID")}
        if len(names) > 1:  # its own UUID holds also if it was renamed
            others = {name for uuid, name in names.items() if name and uuid != root.get("UUID")}
            return sorted({path, *(path.parent / name for name in others)})
    return [path]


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
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        # Uncompressed data with overstated counts is common, and a short read of it is noticed.
        if page.compression == tifffile.COMPRESSION.NONE:
            continue
        if max(ends, default=0) > file.size or len(page.dataoffsets) < math.prod(page.chunked):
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
