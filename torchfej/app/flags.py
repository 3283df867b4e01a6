"""The flags of `deblur` and `denoise`. Each is a key of `DeblurJob`, which has its default."""

import re
from collections.abc import Callable
from inspect import Parameter, Signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

if TYPE_CHECKING:
    from torchfej.app.config.deblur import DeblurJob

Flags = dict[str, tuple[Any, str | None, str]]
"""For each key, its type, the name of its value, and its help."""

_INPUTS = Argument(metavar="INPUT", readable=False, help="Files, folders or glob patterns.")
_OUT = Option("--out", "-o", metavar="OUT", help="A folder, or a file name for a single input.")

FOR_DEBLUR: Flags = {
    "kernel": (list[Path], "FILE", "Image, FITS, .npy, MATLAB or text. Repeat for each channel."),
    "gaussian": (str, "SIGMA", "A Gaussian blur, in pixels. Z,Y,X for a stack."),
    "motion": (str, "LENGTH,ANGLE", "A straight streak: pixels, degrees anticlockwise."),
    "disk": (float, "RADIUS", "A lens out of focus, in pixels."),
    "optics": (bool, None, "Compute the blur from what the file states, and any other flags."),
    "na": (float, "APERTURE", "Compute it from this, --wavelength and --refractive-index."),
    "wavelength": (list[str], "NM", "Of the emitted light. One for each channel: 461,520."),
    "refractive_index": (float, "N", "Of the immersion medium: air 1, water 1.33, oil 1.515."),
    "specimen_index": (float, "N", "The specimen's own refractive index."),
    "specimen_depth": (float, "NM", "How far under the coverslip. With --optics, half the stack."),
    "pinhole": (float, "AIRY", "A confocal pinhole's diameter. Wide-field without it."),
    "excitation": (list[str], "NM", "A confocal laser's wavelength, for each channel."),
    "voxel_size": (str, "NM", "The image's pixel, or Z,Y,X. Read from each file by default."),
    "oversampling": (str, "FACTOR", "The kernel's samples to a pixel, or Z,Y,X, if not as stated."),
    "repair": (bool, None, "Take offset and noise off a kernel file, and unwrap it. The default."),
    "refine": (bool, None, "Take the given blur as a guess, and fit it to each image."),
    "resolution": (float, "FWHM", "Restore to a Gaussian of this width, so stars stay round."),
    "iterations": (int, "N", "Steps of total variation. More take longer."),
    "region": (str, "X,Y,W,H", "Restore only this part, with the whole image's estimates."),
    "zarr": (bool, None, "Write OME-Zarr, with its pyramid."),
    "scheduler": (str, "ADDRESS", "Restore blocks on a dask cluster."),
}
FOR_BOTH: Flags = {
    "mask": (Path, "FILE", "An image that is black where pixels are to be ignored and filled in."),
    "light": (str, "auto|srgb|linear", "How the files store light. By default each one tells."),
    "colour": (bool, None, "Whether three channels are one RGB picture. By default each tells."),
    "noise": (float, "LEVEL", "Its deviation, as a fraction of white or in a float file's units."),
    "gain": (float, "COUNTS", "For each photon. Like the noise, it is estimated by default."),
    "offset": (float, "COUNTS", "The value without light, if known."),
    "read_noise": (float, "COUNTS", "The deviation without light, if known."),
    "prior": (str, "learned|large|tv|FILE", "By default learned, and tv for stacks."),
    "smoothness": (float, "FACTOR", "2 is smoother, 0.5 is sharper."),
    "depth": (str, "same|8|16|float", "The results' samples. float is in the input's units."),
    "device": (str, "NAME", "cpu, cuda, cuda:1. CUDA by default, if present."),
    "batch_size": (int, "N", "Images solved at once. Chosen by size by default."),
    "tile": (int, "PIXELS", "The side of a large image's tiles or blocks."),
    "max_pixels": (int, "N", "Refuse files with more pixels. 250 million by default."),
    "compare": (bool, None, "Also write before-and-after pictures, and report.html."),
    "resume": (bool, None, "Skip files already done with the same settings."),
}
_WITH_AN_OPPOSITE = ("repair", "colour")
_WITH_COMMAS = {"gaussian", "motion", "voxel_size", "oversampling", "region"}
_REPEATED = {"wavelength", "excitation"}


def taking(flags: Flags) -> Callable[[Callable], Callable]:
    """Give a command of `**flags` the signature from which typer makes its options."""

    def parameter(key: str, kind: Any, metavar: str | None, text: str) -> Parameter:
        name = _flag(key) + (f"/--no-{key}" if key in _WITH_AN_OPPOSITE else "")
        annotation = Annotated[kind | None, Option(name, metavar=metavar, help=text)]
        return Parameter(key, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)

    def signed(command: Any) -> Callable:
        paths = {"inputs": Annotated[list[Path], _INPUTS], "out": Annotated[Path, _OUT]}
        needed = [Parameter(key, Parameter.KEYWORD_ONLY, annotation=paths[key]) for key in paths]
        command.__signature__ = Signature([*needed, *(parameter(k, *v) for k, v in flags.items())])
        return command

    return signed


def job_from(flags: dict[str, Any]) -> "DeblurJob":
    """Check flags by the rules of a config, and word a refusal in terms of flags."""
    from pydantic import ValidationError

    from torchfej.app.config.deblur import BLUR_SETTINGS, SENSOR_SETTINGS, DeblurJob
    from torchfej.app.config.section import first_reason

    given = {key: value for key, value in flags.items() if value not in (None, [])}
    for key in given.keys() & (_WITH_COMMAS | _REPEATED):
        given[key] = (",".join(given[key]) if key in _REPEATED else given[key]).split(",")
    for key in given.keys() & ("light", "depth"):
        given[key] = given[key].lower()
    try:
        return DeblurJob.model_validate(given)
    except ValidationError as refusal:
        error, reason = refusal.errors()[0], first_reason(refusal)
    if error["type"] == "float_parsing":
        reason = f"{error['input']!r} is not a number. Separate numbers by commas"
    if error["loc"]:
        raise ValueError(f"{_flag(str(error['loc'][0]))}: {reason}.")
    keys = "|".join(BLUR_SETTINGS | SENSOR_SETTINGS)
    raise ValueError(re.sub(rf"\b({keys})\b", lambda key: _flag(key[0]), reason) + ".")


def _flag(key: str) -> str:
    return f"--{key.replace('_', '-')}"
