"""Camera raw files, developed to 16-bit linear light by LibRaw."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import rawpy
import tifffile

from torchfej.io.errors import FileContentError, check_pixel_count, opened
from torchfej.io.picture import Metadata, Picture
from torchfej.io.profiles import linear_profile
from torchfej.io.samples import page_from_samples
from torchfej.io.tiff.exif import read_exif


def read_raw(path: Path, max_pixels: int) -> Picture:
    """Demosaic with the camera's white balance, upright, without a tone curve or brightening."""
    notes = ["camera raw developed to 16-bit linear light, so the result is in another format"]
    with opened(path) as file, rawpy.RawPy() as raw:
        try:
            raw.open_buffer(file)
        except rawpy.LibRawFileUnsupportedError as error:
            raise FileContentError(
                path, "is a camera raw file that LibRaw cannot read. Develop it to a 16-bit TIFF."
            ) from error
        check_pixel_count(path, raw.sizes.width * raw.sizes.height, max_pixels)
        samples = raw.postprocess(
            gamma=(1, 1),
            no_auto_bright=True,
            adjust_maximum_thr=0,  # else the brightest pixel may set the scale
            use_camera_wb=True,
            output_color=rawpy.ColorSpace.sRGB,
            output_bps=16,
        )
    samples = np.atleast_3d(samples)
    metadata = Metadata(linear_profile(samples.shape[-1]), exif=_exif(path, notes))
    return Picture((page_from_samples(samples, metadata, notes),), "raw", tuple(notes))


def _exif(path: Path, notes: list[str]) -> bytes | None:
    with suppress(Exception), tifffile.TiffFile(path) as tiff:  # not every raw file is a TIFF
        return read_exif(path, tiff.pages.first, notes)
    notes.append("EXIF data left out")
    return None
