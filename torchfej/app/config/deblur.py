"""A deblurring job, as flags or a config describe it. Importing this does not import torch."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from torchfej.app.config.prior import PriorSpec
from torchfej.app.config.section import ConfigPath, Section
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
    inputs: Annotated[tuple[ConfigPath, ...], Field(min_length=1)]
    out: ConfigPath

    kernel: Annotated[tuple[ConfigPath, ...], Field(min_length=1)] | None = None
    gaussian: tuple[PositiveFloat, ...] | None = None
    motion: tuple[float, ...] | None = None
    disk: Annotated[float, Field(gt=0, le=_LONGEST_BLUR // 2)] | None = None
    na: Annotated[float, Field(ge=0.001)] | None = None

    optics: bool = False
    specimen_index: Annotated[float, Field(ge=1, le=4)] | None = None
    specimen_depth: Annotated[float, Field(ge=0, le=1e6)] | None = None
    wavelength: Annotated[tuple[float, ...], Field(min_length=1)] | None = None
    refractive_index: Annotated[float, Field(ge=1, le=4)] | None = None
    pinhole: Annotated[float, Field(ge=0, le=20)] | None = None
    excitation: Annotated[tuple[float, ...], Field(min_length=1)] | None = None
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
        return self.optics or any(getattr(self, name) is not None for name in BLURS)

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

    @field_validator("region", mode="before")
    @classmethod
    def _check_region(cls, region: Any) -> Any:
        if isinstance(region, list | tuple) and len(region) != 4:
            raise ValueError("give X,Y,W,H in pixels, such as 800,600,256,256")
        return region

    @field_validator("gaussian")
    @classmethod
    def _check_gaussian(cls, sigmas: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if sigmas is None:
            return None
        if len(sigmas) not in (1, 3):  # two would let the decimal comma of "1,5" pass unnoticed
            raise ValueError("give one sigma, such as 1.5, or three for a stack, such as 3,1,1")
        per_axis = sigmas * 2 if len(sigmas) == 1 else sigmas
        if math.prod(8 * sigma + 1 for sigma in per_axis) > _MOST_WEIGHTS:
            raise ValueError("that is too wide a blur to undo. Give sigma in pixels")
        return sigmas

    @field_validator("motion")
    @classmethod
    def _check_motion(cls, motion: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if motion is not None and (len(motion) != 2 or not 0 < motion[0] <= _LONGEST_BLUR):
            raise ValueError(
                f"give a length of up to {_LONGEST_BLUR} pixels and an angle, such as 15,0"
            )
        return motion

    @field_validator("wavelength", "excitation")
    @classmethod
    def _check_wavelengths(cls, lengths: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if lengths is not None and not 50 <= min(lengths) <= max(lengths) <= 20_000:
            raise ValueError(
                "give nanometres from 50 to 20,000, such as 520, or 461,520 for two channels"
            )
        return lengths

    @field_validator("voxel_size")
    @classmethod
    def _check_voxel_size(cls, sides: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if sides is not None and (len(sides) not in (1, 3) or min(sides) < 3 or max(sides) > 1e7):
            raise ValueError(
                "give nanometres, such as 65, or for a stack Z,Y,X, such as 200,65,65, "
                "from 3 nm to 1 cm"
            )
        return sides

    @field_validator("oversampling")
    @classmethod
    def _check_oversampling(cls, factors: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if factors is not None and len(factors) not in (1, 3):
            raise ValueError("give one factor, such as 4, or three for a stack, such as 1,4,4")
        return factors

    @model_validator(mode="after")
    def _check_one_blur(self) -> Self:
        given = [name for name in BLURS if getattr(self, name) is not None]
        given += ["optics"] * (self.optics and self.na is None)
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} are given together. Give one of them")
        if self.refine and not given:
            raise ValueError(
                f"refine needs a guess. Give one of {', '.join(BLURS)}, or leave it out"
            )
        return self

    @model_validator(mode="after")
    def _check_sensor(self) -> Self:
        for name in ("gain", "read_noise", "offset"):
            if getattr(self, name) is not None and self.light == "srgb":
                raise ValueError(f"{name} describes linear data, but light is srgb. Leave one out")
            if getattr(self, name) is not None and self.noise is not None and name != "offset":
                raise ValueError(
                    f"noise is for even levels and {name} for growing ones. Give either"
                )
        return self

    @model_validator(mode="after")
    def _check_companions(self) -> Self:
        for name, others in _NEEDS.items():
            if getattr(self, name) is not None and not any(map(self._has, others)):
                raise ValueError(f"{name} needs {' or '.join(others)}. Add that, or leave it out")
        if self.na is None or self.optics:
            return self
        if self.wavelength is None:
            raise ValueError("na needs wavelength. Give that of the emission, in nanometres")
        if self.refractive_index is None or self.refractive_index <= self.na:
            raise ValueError(
                "na needs a refractive_index above it. "
                "Give the immersion medium's: 1 for air, 1.33 for water, 1.515 for oil"
            )
        if self.excitation and len(self.excitation) != len(self.wavelength):
            raise ValueError("excitation and wavelength differ in number. Give one each a channel")
        return self

    def _has(self, name: str) -> bool:
        return getattr(self, name) is not None and getattr(self, name) is not False
