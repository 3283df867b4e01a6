"""Camera raw files, developed to 16-bit linear light by LibRaw."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import rawpy
import tifffile

from torchfej.io.errors import Reading, Refusal
from torchfej.io.light import made_profile
from torchfej.io.picture import Metadata, Picture
from torchfej.io.samples import page_from_samples
from torchfej.io.tiff.tags import exif_of

# Shares of the stated range. Photon noise spreads any real brightness over more than the band.
_LOWEST_CLIPPING, _BAND, _APPROACH = 0.6, 0.002, 0.03
_FEWEST_CLIPPED = 8


def read_raw(reading: Reading) -> Picture:
    """Demosaic with the camera's white balance, upright, without a tone curve or brightening."""
    notes = reading.notes
    notes.append("camera raw developed to 16-bit linear light, so the result is in another format")
    with reading.path.open("rb") as file, rawpy.RawPy() as raw:
        try:
            raw.open_buffer(file)
            reading.check_size(raw.sizes.width * raw.sizes.height)
            was_turned = raw.sizes.flip != 0
            samples = np.atleast_3d(_developed(raw, notes))
        except (rawpy.LibRawFileUnsupportedError, rawpy.LibRawNotImplementedError) as error:
            problem = "is a camera raw file that LibRaw cannot read. Develop it to a 16-bit TIFF."
            raise Refusal(problem) from error
    linear = made_profile(samples.shape[-1], gamma=1.0)
    metadata = Metadata(linear, exif=_exif(reading.path, notes), was_turned=was_turned)
    return Picture((replace(page_from_samples(samples, notes), metadata=metadata),))


def _developed(raw: rawpy.RawPy, notes: list[str]) -> np.ndarray:
    raw.unpack()
    # Without one, LibRaw would make the scene's average grey.
    has_balance = min(raw.camera_whitebalance[:3]) > 0
    if not has_balance and raw.num_colors > 1:
        notes.append("the file states no white balance, so that of daylight is used")
    return raw.postprocess(
        gamma=(1, 1),
        no_auto_bright=True,
        adjust_maximum_thr=0,  # else the brightest pixel may set the scale
        user_sat=_true_white(raw, notes),
        use_camera_wb=has_balance,
        output_color=rawpy.ColorSpace.sRGB,
        output_bps=16,
    )


def _true_white(raw: rawpy.RawPy, notes: list[str]) -> int | None:
    """The counts above black at which the sensor clips, if that is under the stated white."""
    levels = [
        level - black
        for counts, black in _colours(raw)
        if (level := _clipping_level(counts, black, raw.white_level)) is not None
    ]
    if not levels:
        return None
    share = min(levels) / (raw.white_level - min(raw.black_level_per_channel))
    if share < 0.99:
        notes.append(
            f"the sensor clips at {share:.0%} of its stated range, which is taken as white"
        )
    return min(levels)


def _colours(raw: rawpy.RawPy) -> Iterator[tuple[np.ndarray, int]]:
    """The counts of each colour filter, and their black level."""
    counts, blacks = raw.raw_image_visible, raw.black_level_per_channel
    if counts.ndim == 3:
        yield from zip(np.moveaxis(counts, -1, 0), blacks, strict=False)
    elif raw.num_colors == 1:
        yield counts, blacks[0]
    else:
        filters = raw.raw_colors_visible
        yield from ((counts[filters == number], black) for number, black in enumerate(blacks))


def _clipping_level(counts: np.ndarray, black: int, white: int) -> int | None:
    """Find a narrow band in which the brightest counts pile up, with only hot pixels above it."""
    span = white - black
    band, approach = (max(round(share * span), 1) for share in (_BAND, _APPROACH))
    lowest = black + round(_LOWEST_CLIPPING * span)
    if not approach <= lowest < white < 2**16:
        return None
    histogram = np.bincount(counts[counts >= lowest - approach], minlength=white + band)
    under = np.concatenate([[0], histogram.cumsum()])
    starts = np.arange(lowest, white)
    inside = under[starts + band] - under[starts]
    below, above = under[starts] - under[starts - approach], under[-1] - under[starts + band]
    inside[(inside < _FEWEST_CLIPPED) | (inside <= 2 * below) | (inside <= 4 * above)] = 0
    if not inside.any():
        return None
    start = starts[inside.argmax()]
    pile = histogram[start : start + band]
    level = int(start + (pile > pile.max() / 10).argmax())
    return level if level < white else None


def _exif(path: Path, notes: list[str]) -> bytes | None:
    with suppress(Exception), tifffile.TiffFile(path) as tiff:  # not every raw file is a TIFF
        return exif_of(tiff.pages.first, notes)
    notes.append("EXIF data left out")
    return None
