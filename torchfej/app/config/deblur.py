"""A deblurring job, as flags or a config describe it. Importing this does not import torch."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, field_validator, model_validator

from torchfej.app.config.prior import PriorSpec
from torchfej.app.config.section import ConfigPath, Section
from torchfej.io.errors import MAX_PIXELS

BLURS = ("kernel", "gaussian", "motion", "disk")

# Beyond these, a slip of the keyboard would fill the memory before any image is looked at.
_LONGEST_BLUR = 1000
_MOST_WEIGHTS = 20_000_000


class DeblurJob(Section):
    """Files to deblur, and how. Each field but the first two is a flag of `torchfej deblur`."""

    version: Literal[1] = 1
    job: Literal["deblur"] = "deblur"
    inputs: Annotated[tuple[ConfigPath, ...], Field(min_length=1)]
    out: ConfigPath

    kernel: ConfigPath | None = None
    gaussian: tuple[PositiveFloat, ...] | None = None
    motion: tuple[float, ...] | None = None
    disk: Annotated[float, Field(gt=0, le=_LONGEST_BLUR // 2)] | None = None

    noise: PositiveFloat | None = None
    prior: PriorSpec | None = None
    smoothness: PositiveFloat = 1.0

    device: str | None = None
    batch_size: PositiveInt | None = None
    tile: Annotated[int, Field(ge=32)] | None = None
    max_pixels: PositiveInt = MAX_PIXELS
    compare: bool = False
    resume: bool = False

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

    @model_validator(mode="after")
    def _check_one_blur(self) -> Self:
        given = [name for name in BLURS if getattr(self, name) is not None]
        if len(given) != 1:
            problem = f"{' and '.join(given)} are given together" if given else "no blur is given"
            raise ValueError(f"{problem}. Give one of {', '.join(BLURS)}")
        return self
