"""Reading HEIC and AVIF at full depth. Neither is written."""

import io
import re
import struct
from dataclasses import replace

import imagecodecs
import numpy as np

from torchfej.io.errors import Reading, Refusal
from torchfej.io.exif import orientation_of, without_orientation
from torchfej.io.picture import Metadata, Picture, TiffLayout
from torchfej.io.pillow_files import frames_of, metadata_in
from torchfej.io.samples import pages_of

_UNSPECIFIED = 2
# The container's properties, which the decoders do not pass on, by their sizes and names.
_TURN = re.compile(rb"\0\0\0\x09(?:imir|irot[\1-\3])")
_AV1_FLAGS = re.compile(rb"av1C\x81.(.)", re.DOTALL)
_COLOUR_CODES = re.compile(rb"colrnclx(....)", re.DOTALL)


def read_heic(reading: Reading) -> Picture:
    """Read the main picture."""
    try:
        import pillow_heif
    except ImportError:
        remedy = 'Install it with: pip install "torchfej[heic]"'
        raise Refusal(f"HEIC needs pillow-heif. {remedy}") from None
    data, notes = reading.path.read_bytes(), reading.notes
    notes.append("HEIC is not written, so the result is in another format")
    images = pillow_heif.open_heif(data, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    info, metadata = images.info, metadata_in(images.info)
    reading.check_size(images.size[0] * images.size[1])
    if len(images) > 1 or info.get("depth_images") or info.get("aux"):
        notes.append("main picture read; depth maps, gain maps or other views left out")
    # libheif has turned the picture as the container says, which EXIF only repeats.
    metadata = without_orientation(metadata, orientation_of(metadata), notes)
    metadata = replace(metadata, was_turned=bool(_TURN.search(data)))
    if colour := info.get("nclx_profile"):
        metadata = _coded(metadata, colour["color_primaries"], colour["transfer_characteristics"])
    samples = _widened(np.asarray(images), info["bit_depth"], notes)
    (page,) = pages_of([(samples, None)], metadata, notes)
    return Picture((replace(page, tiff=TiffLayout(premultiplied=images.premultiplied_alpha)),))


def read_avif(reading: Reading) -> Picture:
    """Read a picture, or all frames of an animation."""
    from PIL import AvifImagePlugin

    if not AvifImagePlugin.SUPPORTED:
        raise Refusal("this build of Pillow has no AVIF decoder. Install Pillow's wheel with pip.")
    data, notes = reading.path.read_bytes(), reading.notes
    notes.append("AVIF is not written, so the result is in another format")
    with AvifImagePlugin.AvifImageFile(io.BytesIO(data)) as image:
        reading.check_size(image.width * image.height * image.n_frames)
        frames, metadata = frames_of(image), metadata_in(image.info)
        if codes := _COLOUR_CODES.search(data):
            metadata = _coded(metadata, *struct.unpack(">HH", codes[1]))
        flags = ord(found[1]) if (found := _AV1_FLAGS.search(data)) else 0
        if flags & 0x40:  # over 8 bits, to which Pillow would cut them
            deep = imagecodecs.avif_decode(data).reshape(image.n_frames, *image.size[::-1], -1)
            frames = ((_widened(each, 12 if flags & 0x20 else 10, notes), None) for each in deep)
        return Picture(pages_of(frames, metadata, notes))


def _widened(samples: np.ndarray, bits: int, notes: list[str]) -> np.ndarray:
    """Few programs open a file with 10 bits to a sample."""
    if not 8 < bits < 16:
        return samples
    notes.append(f"{bits}-bit samples widened to 16 bits")
    return np.rint(np.linspace(0, 2**16 - 1, 2**bits)).astype(np.uint16)[samples]


def _coded(metadata: Metadata, primaries: int, transfer: int) -> Metadata:
    """Add the colour space of the decoded, full-range RGB, unless a profile gives it."""
    if metadata.icc or transfer == _UNSPECIFIED:
        return metadata
    primaries = 1 if primaries == _UNSPECIFIED else primaries
    return replace(metadata, cicp=bytes([primaries, transfer, 0, 1]))
