"""A deblurring job, as flags or a config describe it. Importing this does not import torch."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from torchfej.app.config.section import ConfigPath, PriorSpec, Section, Some
from torchfej.io.errors import MAX_PIXELS

BLURS = ("kernel", "gaussian", "motion", "disk", "na")
# The settings that mean something only beside one of some others.
_NEEDS = {
    "wavelength": ("na", "optics"),
    "refractive_index": ("na", "optics"),
    "specimen_index": ("na", "optics"),
    "specimen_depth": ("specimen_index",),
    "pinhole": ("na", "optics"),
    "excitation": ("pinhole", "optics"),
    "voxel_size": ("na", "kernel", "optics"),
    "oversampling": ("kernel",),
}
BLUR_SETTINGS = {*BLURS, *_NEEDS, "refine", "optics"}
SENSOR_SETTINGS = {"light", "noise", "gain", "offset", "read_noise"}

# Beyond these, a slip of the keyboard would fill the memory before any image is looked at.
_LONGEST_BLUR = 1000
_MOST_WEIGHTS = 20_000_000


class DeblurJob(Section):
    """Files to deblur, and how. Each field but the first two is a flag of `torchfej deblur`."""

    version: Literal[1] = 1
    job: Literal["deblur"] = "deblur"
    inputs: Some[ConfigPath]
    out: ConfigPath

    kernel: Some[ConfigPath] | None = None
    gaussian: tuple[PositiveFloat, ...] | None = None
    motion: tuple[float, ...] | None = None
    disk: Annotated[float, Field(gt=0, le=_LONGEST_BLUR // 2)] | None = None
    na: Annotated[float, Field(ge=0.001)] | None = None

    optics: bool = False
    specimen_index: Annotated[float, Field(ge=1, le=4)] | None = None
    specimen_depth: Annotated[float, Field(ge=0, le=1e6)] | None = None
    wavelength: Some[float] | None = None
    refractive_index: Annotated[float, Field(ge=1, le=4)] | None = None
    pinhole: Annotated[float, Field(ge=0, le=20)] | None = None
    excitation: Some[float] | None = None
    voxel_size: tuple[PositiveFloat, ...] | None = None
    oversampling: tuple[Annotated[float, Field(ge=0.125, le=1000)], ...] | None = None
    repair: bool = True
    refine: bool = False
    resolution: Annotated[float, Field(gt=0, le=100)] | None = None

    mask: ConfigPath | None = None
    light: Literal["auto", "srgb", "linear"] = "auto"
    colour: bool | None = None
    noise: PositiveFloat | None = None
    gain: PositiveFloat | None = None
    offset: float | None = None
    read_noise: NonNegativeFloat | None = None
    prior: PriorSpec | None = None
    smoothness: PositiveFloat = 1.0
    iterations: Annotated[int, Field(gt=0, le=1_000_000)] | None = None
    depth: Literal["same", "8", "16", "float"] = "same"
    region: tuple[NonNegativeInt, NonNegativeInt, PositiveInt, PositiveInt] | None = None
    zarr: bool = False

    device: str | None = None
    scheduler: str | None = None
    batch_size: PositiveInt | None = None
    tile: Annotated[int, Field(ge=32)] | None = None
    max_pixels: PositiveInt = MAX_PIXELS
    compare: bool = False
    resume: bool = False

    @property
    def names_a_blur(self) -> bool:
        return bool(self.given(*BLURS, "optics"))

    @property
    def estimates_kernel(self) -> bool:
        return self.refine or not self.names_a_blur

    def options_in(self, white: float) -> dict[str, Any]:
        """As `deblur` takes them, for an image in which the file's value `white` is 1."""
        counts = {name: getattr(self, name) for name in ("gain", "offset", "read_noise")}
        same = ("noise", "prior", "smoothness", "iterations", "resolution")
        return {k: n and n / white for k, n in counts.items()} | {k: getattr(self, k) for k in same}

    def with_absolute_paths(self) -> Self:
        """For a process in another working directory."""
        files = {name: path.absolute() for name, path in self if isinstance(path, Path)}
        kernel = self.kernel and tuple(path.absolute() for path in self.kernel)
        return self.model_copy(update={**files, "kernel": kernel})

    @pydantic.field_validator("region", mode="before")
    @classmethod
    def _check_region(cls, region: Any) -> Any:
        if isinstance(region, list | tuple) and len(region) != 4:
            raise ValueError("give X,Y,W,H in pixels, such as 800,600,256,256")
        return region

    @pydantic.field_validator("*")
    @classmethod
    def _check_lists(cls, numbers: Any, info: pydantic.ValidationInfo) -> Any:
        if isinstance(numbers, tuple) and (remedy := _remedy_for(info.field_name, numbers)):
            raise ValueError(remedy)
        return numbers

    def check(self) -> None:
        blurs = list(self.given(*BLURS)) + ["optics"] * (self.optics and self.na is None)
        if len(blurs) > 1:
            raise ValueError(f"{' and '.join(blurs)} are given together. Give one of them")
        if self.refine and not blurs:
            raise ValueError(
                f"refine needs a guess. Give one of {', '.join(BLURS)}, or leave it out"
            )
        for key in self.given("gain", "read_noise", "offset"):
            if self.light == "srgb":
                raise ValueError(f"{key} describes linear data, but light is srgb. Leave one out")
            if self.noise is not None and key != "offset":
                raise ValueError(
                    f"noise is for even levels and {key} for growing ones. Give either"
                )
        for key, others in _NEEDS.items():
            if self.given(key) and not self.given(*others):
                raise ValueError(f"{key} needs {' or '.join(others)}. Add that, or leave it out")
        if self.na is None or self.optics:
            return
        if self.wavelength is None:
            raise ValueError("na needs wavelength. Give that of the emission, in nanometres")
        if self.refractive_index is None or self.refractive_index <= self.na:
            raise ValueError(
                "na needs a refractive_index above it. "
                "Give the immersion medium's: 1 for air, 1.33 for water, 1.515 for oil"
            )
        if self.excitation and len(self.excitation) != len(self.wavelength):
            raise ValueError("excitation and wavelength differ in number. Give one each a channel")


def _remedy_for(key: str | None, numbers: tuple[float, ...]) -> str | None:
    """What to give instead, if a key cannot have this list."""
    has_axes = len(numbers) in (1, 3)  # two would let the decimal comma of "1,5" pass unnoticed
    match key:
        case "gaussian" if not has_axes:
            return "give one sigma, such as 1.5, or three for a stack, such as 3,1,1"
        case "gaussian":
            sigmas = numbers * 2 if len(numbers) == 1 else numbers
            if math.prod(8 * sigma + 1 for sigma in sigmas) > _MOST_WEIGHTS:
                return "that is too wide a blur to undo. Give sigma in pixels"
        case "motion" if len(numbers) != 2 or not 0 < numbers[0] <= _LONGEST_BLUR:
            return f"give a length of up to {_LONGEST_BLUR} pixels and an angle, such as 15,0"
        case "wavelength" | "excitation" if not 50 <= min(numbers) <= max(numbers) <= 20_000:
            return "give nanometres from 50 to 20,000, such as 520, or 461,520 for two channels"
        case "voxel_size" if not has_axes or not 3 <= min(numbers) <= max(numbers) <= 1e7:
            return (
                "give nanometres, such as 65, or for a stack Z,Y,X, such as 200,65,65, "
                "from 3 nm to 1 cm"
            )
        case "oversampling" if not has_axes:
            return "give one factor, such as 4, or three for a stack, such as 1,4,4"
    return None
