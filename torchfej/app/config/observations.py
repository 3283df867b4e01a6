"""What a config may say about observations: their operators and their noise."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field, NonNegativeFloat, PositiveFloat, PositiveInt

from torchfej.app.config.section import ConfigPath, Repeats, Section, Some


def _rising(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] >= ends[1]:
        raise ValueError("give [low, high] with low below high")
    return ends


Interval = Annotated[tuple[float, float], AfterValidator(_rising)]


class DrawnWidth(Section):
    """A width drawn anew for each simulated observation."""

    uniform: Annotated[tuple[PositiveFloat, PositiveFloat], AfterValidator(_rising)]


class BlurSpec(Section):
    """Convolution with a kernel, which is normalised to sum to one."""

    kind: Literal["blur"]
    gaussian: PositiveFloat | DrawnWidth | None = None
    motion: tuple[PositiveFloat, float] | None = None  # length and angle
    disk: PositiveFloat | None = None
    kernel: ConfigPath | None = None
    boundary: Literal["periodic", "zero", "reflect", "valid"] = "periodic"
    one_of = "gaussian", "motion", "disk", "kernel"


class MaskSpec(Section):
    """Loss of the pixels that are dark in `file`, or of all but a random share `keep`."""

    kind: Literal["mask"]
    file: ConfigPath | None = None
    keep: Annotated[float, Field(gt=0, le=1)] | None = None
    one_of = "file", "keep"


class MosaicSpec(Section):
    """A Bayer filter: one colour at each pixel. `pattern` reads the top left 2 x 2 row by row."""

    kind: Literal["mosaic"]
    pattern: Literal["rggb", "bggr", "grbg", "gbrg"]


class DownsampleSpec(Section):
    """The mean of each block of pixels."""

    kind: Literal["downsample"]
    factor: Annotated[int, Field(ge=1, le=64)]


class DifferencesSpec(Section):
    """Each pixel's next neighbour minus itself."""

    kind: Literal["differences"]
    periodic: bool = False


class MatrixSpec(Section):
    """A system matrix. It takes an image of `shape` row by row, or with no shape a signal."""

    kind: Literal["matrix"]
    file: ConfigPath
    shape: Annotated[tuple[PositiveInt, ...], Field(min_length=2, max_length=3)] | None = None


OperatorSpec = BlurSpec | MaskSpec | MosaicSpec | DownsampleSpec | DifferencesSpec | MatrixSpec


def _reshaping_last(steps: tuple[OperatorSpec, ...]) -> tuple[OperatorSpec, ...]:
    for step in steps[:-1]:
        if isinstance(step, DifferencesSpec | MatrixSpec):
            raise ValueError(f"{step.kind} must be the last step")
    return steps


Steps = Annotated[tuple[OperatorSpec, ...], AfterValidator(_reshaping_last)]
"""Operators in the order in which they are applied."""


class Poisson(Section):
    """Photon noise, as for `torchfej.PhotonCounts`. All three are in the data's units."""

    gain: PositiveFloat = 1.0
    offset: float = 0.0
    read_noise: NonNegativeFloat = 0.0


class Noise(Section):
    """Independent noise on each value: centred Gaussian, uniform on an interval, or Poisson."""

    sigma: NonNegativeFloat | Literal["auto"] | None = None
    uniform: Interval | None = None
    poisson: Poisson | None = None
    one_of = "sigma", "uniform", "poisson"


class ObservationSpec(Section):
    """Observations made in one way: the user's `files`, or `count` simulated ones."""

    files: Some[ConfigPath] | None = None
    count: Repeats | None = None
    operator: Steps = ()
    noise: Noise | None = None

    def check(self) -> None:
        if self.files and self.count is not None:
            raise ValueError("count is for simulated observations. Remove it, or remove files")
        if not self.files and self.noise and self.noise.sigma == "auto":
            raise ValueError("sigma: auto is for files. To simulate, give a number")
        is_random = any(
            (isinstance(step, BlurSpec) and isinstance(step.gaussian, DrawnWidth))
            or (isinstance(step, MaskSpec) and step.keep is not None)
            for step in self.operator
        )
        if self.files and is_random:
            raise ValueError("files cannot have a random blur or mask. Give the one they had")
