"""Carrying metadata into another format: translated where possible, and named where not."""

from dataclasses import replace

from torchfej.io.formats import has_room_for_dpi
from torchfej.io.light import stated_light
from torchfej.io.picture import Format, Metadata, Page, Picture
from torchfej.io.profiles import equivalent_profile, fits_channels, is_plain_srgb, linear_profile

_WITH_TAGS = ("PNG", "TIFF", "JPEG", "WebP")  # these hold a profile, EXIF and XMP
_JPEG_XMP_BYTES = 65_504


def carried_into(picture: Picture, target: Format) -> tuple[Picture, tuple[str, ...]]:
    """Give the picture with the metadata that a format can hold, and a note on the rest."""
    lost: list[str] = []
    pages = tuple(replace(page, metadata=_carried(page, target, lost)) for page in picture.pages)
    if target != "FITS" and picture.fits:
        lost.append("the FITS header and coordinates")
    if target != "TIFF":
        lost += filter(None, (_tiff_extras(page) for page in pages))
    names = ", ".join(dict.fromkeys(lost))
    notes = (f"left out of the {target} file: {names}",) if lost else ()
    return replace(picture, pages=pages), notes


def _carried(page: Page, target: Format, lost: list[str]) -> Metadata:
    metadata = page.metadata
    if target != "PNG":
        metadata = replace(metadata, icc=_profile(page, target, lost))
        if metadata.text_chunks and not (target == "JPEG" and _is_one_comment(metadata)):
            lost.append("text")
            metadata = replace(metadata, text_chunks=())
    if metadata.exif and target not in _WITH_TAGS:
        lost.append("EXIF")
    too_long = target == "JPEG" and len(metadata.xmp or b"") > _JPEG_XMP_BYTES
    if metadata.xmp and (too_long or target not in _WITH_TAGS):
        lost.append("XMP")
        metadata = replace(metadata, xmp=None)
    if metadata.dpi and not has_room_for_dpi(metadata.dpi, target):
        lost.append("the resolution")
        metadata = replace(metadata, dpi=None)
    return metadata


def _profile(page: Page, target: Format, lost: list[str]) -> bytes | None:
    """Choose the profile for a format in which nothing else can state the colour space."""
    metadata = page.metadata
    if not metadata.icc and is_plain_srgb(metadata):
        return None
    channels = 3 if target == "WebP" else len(page.pixels)
    profile = None
    if target in _WITH_TAGS:
        if metadata.cicp or not metadata.icc:
            profile = equivalent_profile(metadata, channels)
        if not profile and metadata.icc and fits_channels(metadata.icc, channels):
            profile = metadata.icc
        if not profile and metadata.icc and stated_light(metadata) == "linear":
            profile = linear_profile(channels)
    if profile is None:
        lost.append("the colour profile" if metadata.icc else "the colour space (cICP or gAMA)")
    return profile


def _is_one_comment(metadata: Metadata) -> bool:
    (name, body), *others = metadata.text_chunks
    return not others and name == b"tEXt" and body.startswith(b"Comment\0") and len(body) < 65_000


def _tiff_extras(page: Page) -> str | None:
    text = page.tiff.description or ""
    described = text and not text.startswith('{"shape":')  # tifffile's, of no use elsewhere
    return "the TIFF's description, calibration or tags" if described or page.tiff.tags else None
