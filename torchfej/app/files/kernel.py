"""The blur that a job asks for, and the kernel that it makes for each image."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.app.config.deblur import DeblurJob
from torchfej.app.files.mosaic import Mosaic, is_aliased, on_cells
from torchfej.app.files.optics import along_zyx, check_count, kernels_by_optics, voxel_size_for
from torchfej.estimates.repair import repair_kernel
from torchfej.io.errors import Caution
from torchfej.io.image import Acquisition, Channel, Image
from torchfej.io.kernels import KernelFile, read_kernel
from torchfej.io.npy import MOST_CHANNELS
from torchfej.io.picture import Picture, SkySampling
from torchfej.operators.kernel_geometry import resampled, stacked
from torchfej.operators.kernels import disk_kernel, gaussian_kernel, motion_kernel
from torchfej.operators.varying import VaryingBlur

# Calibrations are rounded, and a width that is off by less than this does no harm.
_SAME_SIZE = 0.02
# Beyond these ratios of pixel sizes, one of the two calibrations is wrong.
_PLAUSIBLE_RATIOS = 1 / 8, 64
_KERNELS_KEPT = 8
# The image is solved with a margin as wide as the kernel. One of so many pixels costs little.
_CHEAP_MARGIN = 1_000_000
# A microscope's blur is narrower than this at half its height, even if the stack is thinner still.
_ORDINARY_WIDTH = 32
_MOST_INTERPOLATED = 100_000_000


class Subject(NamedTuple):
    """All that a kernel depends on in an image. A Bayer frame's colours count as three channels."""

    channels: tuple[Channel, ...]
    slices: int
    is_a_section: bool
    about: Acquisition
    sky: SkySampling
    mosaic: Mosaic | None

    @classmethod
    def of(cls, image: Image, picture: Picture, mosaic: Mosaic | None, blur: "Blur") -> "Subject":
        stated, (z, y, x) = image.about, image.about.voxel_size
        slices, is_a_section = image.shape[2], image.shape[3] == 1 < image.shape[2]
        if mosaic and blur.expected[0] == 2:  # the frames of a cube are exposures
            slices = 1
        size = z, y or (x if is_a_section else None), x
        about = Acquisition("", (), stated.aperture, stated.immersion_index, size)
        channels = (Channel(),) * 3 if mosaic else image.channels
        return cls(channels, slices, is_a_section, about, picture.sky, mosaic)


@dataclass(frozen=True, eq=False)
class Kernel:
    """`(C or 1, h, w)` or `(C or 1, d, h, w)` weights, and what was done to get them.

    Attributes:
        grid: If the blur varies, its kernels with an axis of channels. `weights` are then typical.
        copied: The channels that have none.
        is_a_section: Whether its axes are z and x.
    """

    weights: Tensor
    notes: tuple[str, ...] = ()
    grid: Tensor | None = None
    copied: frozenset[int] = frozenset()
    is_a_section: bool = False
    _parts: dict[range, "Kernel"] = field(default_factory=dict, init=False)

    def for_channels(self, channels: range) -> "Kernel":
        """Each time the same object, by which batches are told apart."""
        if len(self.weights) == 1:
            return self
        own = slice(channels.start, channels.stop)
        grid = None if self.grid is None else self.grid[own]
        return self._parts.setdefault(channels, replace(self, weights=self.weights[own], grid=grid))

    @property
    def axes(self) -> tuple[int, ...]:
        """Those along which it blurs, of slices, rows and columns."""
        return (0, 2) if self.is_a_section else (0, 1, 2)[-len(self.sides) :]

    @property
    def for_deblur(self) -> Tensor | VaryingBlur:
        return self.weights[None] if self.grid is None else VaryingBlur(self.grid)

    @property
    def sides(self) -> tuple[int, ...]:
        """`(h, w)` or `(d, h, w)`."""
        return tuple(self.weights.shape[1:])

    @property
    def is_asymmetric(self) -> bool:
        """Whether turning or mirroring a slice makes it another blur."""
        height, width = self.sides[-2:]
        if (height - width) % 2:  # no square has the same middle
            return True
        rows, columns = max(width - height, 0) // 2, max(height - width, 0) // 2
        square = torch.nn.functional.pad(self.weights, (columns, columns, rows, rows))
        turned = square.flip(-1), square.flip(-2), square.mT
        return any((square - each).abs().sum() > 0.1 * square.abs().sum() for each in turned)

    def check_size(self, image: Sequence[int]) -> None:
        """Refuse a blur so large beside an image of these sides that all work is on its margin."""
        canvas = math.prod(side + taps - 1 for side, taps in zip(image, self.sides, strict=True))
        if canvas <= 4 * math.prod(image) + _CHEAP_MARGIN:
            return
        size = " x ".join(map(str, image))
        is_bright = self.weights >= self.weights.flatten(1).amax(1).view(-1, *[1] * len(image)) / 2
        for axis, side in enumerate(image, 1):
            width = int(is_bright.movedim(axis, 0).flatten(1).any(1).sum())
            if width > max(_ORDINARY_WIDTH, side / 2):
                raise ValueError(
                    f"is {size} pixels, too small for a blur that is {width} wide at half its "
                    "height. Check the blur's size and units."
                )
        if math.prod(self.sides[-2:]) > 4 * math.prod(image[-2:]) + _CHEAP_MARGIN:
            raise ValueError(
                f"is {size} pixels, too small for a kernel of {' x '.join(map(str, self.sides))}. "
                "Crop the kernel, or check the blur's size and units."
            )


@dataclass
class Blur:
    """A job's blur, with its files read."""

    job: DeblurJob
    files: list[KernelFile]
    _kernels: dict[Subject, Kernel] = field(default_factory=dict)

    @classmethod
    def of(cls, job: DeblurJob) -> "Blur":
        """Read the job's kernel files, or raise an `OSError` or a `ValueError`."""
        files = list(map(read_kernel, job.kernel or ()))
        for path, file in zip(job.kernel or (), files, strict=True):
            if len(files) > 1 and (len(file.values) > 1 or file.dims != files[0].dims):
                raise ValueError(
                    f"{path}: does not go with the other kernels. "
                    "Give files of one channel each, all 2-D or all 3-D."
                )
            if file.grid is not None and (len(files) > 1 or job.oversampling or job.refine):
                raise ValueError(
                    f"{path}: is a blur that varies. Give it alone, on the image's own pixels, "
                    "and without --refine."
                )
            if len(job.oversampling or ()) > file.dims:
                raise ValueError(f"{path}: is a 2-D kernel. Give --oversampling one number.")
        return cls(job, files)

    @property
    def expected(self) -> tuple[int, int]:
        """3 if every image will be taken as a stack, else 2; and how many channels it is for."""
        dims = 3 if len(self.job.gaussian or self.job.voxel_size or ()) == 3 else 2
        if self.files:
            first = self.files[0]
            is_short = len(first.values[0]) <= MOST_CHANNELS
            dims = 2 if first.may_be_channels and is_short else first.dims
        return dims, sum(len(f.values) for f in self.files) or len(self.job.wavelength or [None])

    @property
    def fingerprint(self) -> list[object]:
        """What the kernel files hold, as values that JSON can hold."""
        contents = [
            (hashlib.sha256(values.numpy().tobytes()).hexdigest(), values.shape)
            for values in (file.values if file.grid is None else file.grid for file in self.files)
        ]
        headers = [(file.may_be_channels, file.voxel_size, file.sky) for file in self.files]
        return [contents, headers]

    def kernel_for(self, subject: Subject) -> Kernel:
        """Give the same kernel for like files, or raise a `ValueError` if there is none."""
        if subject not in self._kernels:
            if len(self._kernels) >= _KERNELS_KEPT:
                self._kernels.clear()
            kernel = self._build(subject)
            if subject.is_a_section and len(kernel.sides) == 3 and kernel.grid is None:
                # The specimen is taken to go on beside the section.
                kernel = replace(kernel, weights=kernel.weights.sum(2), is_a_section=True)
            self._kernels[subject] = (
                _for_mosaic(kernel, subject.mosaic) if subject.mosaic else kernel
            )
        return self._kernels[subject]

    def _build(self, subject: Subject) -> Kernel:
        job = self.job
        if job.kernel is not None:
            return self._from_files(job.kernel, subject)
        if job.na is not None or job.optics:
            channels = range(len(subject.channels))
            kernels, notes = kernels_by_optics(job, subject.about, subject.channels, subject.slices)
            copied = frozenset(n for n in channels if kernels[n % len(kernels)] is None)
            point = torch.ones([1] * max(each.ndim for each in kernels if each is not None))
            weights = stacked([point if each is None else each for each in kernels])
            return Kernel(weights, tuple(notes), copied=copied)
        if job.names_a_blur:
            sigma = job.gaussian and (job.gaussian if len(job.gaussian) > 1 else job.gaussian[0])
            return Kernel(kernel_of_shape(sigma, job.motion, job.disk)[None])
        if subject.slices > 1:
            raise ValueError(
                "is a stack, whose blur cannot be estimated. Give --kernel, or compute it with "
                "--optics, or with --na, --wavelength and --refractive-index."
            )
        return Kernel(torch.ones(1, 1, 1))  # stands for the kernel that is yet to be estimated

    def _from_files(self, paths: tuple[Path, ...], subject: Subject) -> Kernel:
        if (grid := self.files[0].grid) is not None:
            check_count(len(grid), "kernels", len(subject.channels))
            nodes = " x ".join(map(str, grid.shape[1 : 1 + self.files[0].dims]))
            return Kernel(self.files[0].values, (f"a blur that varies, on {nodes} nodes",), grid)
        channels, notes = [], []
        for path, file in zip(paths, self.files, strict=True):
            values, remarks = file.values, list(file.notes)
            if len(paths) == 1 and _planes_are_channels(file, subject):
                values = values[0]
                remarks.append("its planes are taken as one kernel for each channel")
            factors = _oversampling(self.job, file, subject, remarks)[1 - values.ndim :]
            values, repairs = on_the_images_pixels(
                path, values, file.white, factors, self.job.repair
            )
            channels += list(values)
            notes += [f"{path.name}: {', '.join(remarks + repairs)}"] if remarks + repairs else []
            if any("off centre" in each for each in repairs):
                notes.append(Caution(f"{path.name} is off centre, so the result is shifted"))
        check_count(len(channels), "kernels", len(subject.channels))
        return Kernel(stacked(channels).float(), tuple(notes))


def kernel_of_shape(
    sigma: float | Sequence[float] | None,
    motion: Sequence[float] | None,
    radius: float | None,
    dims: int = 2,
    dtype: torch.dtype = torch.float32,
) -> Tensor:
    """The one that is given: a Gaussian, a streak or a disk."""
    if sigma:
        return gaussian_kernel(
            sigma, dims=dims if isinstance(sigma, float) else len(sigma), dtype=dtype
        )
    if dims == 1 and (radius or (motion and motion[1])):
        raise ValueError("A signal has no disk or angle. Use motion: [length, 0].")
    if motion:
        streak = motion_kernel(motion[0], motion[1], dtype=dtype)
        return streak[0] if dims == 1 else streak
    return disk_kernel(radius or 0, dtype=dtype)


def on_the_images_pixels(
    path: Path, values: Tensor, white: float, factors: list[float], repair: bool = True
) -> tuple[Tensor, list[str]]:
    """A file's kernel for each channel, with these many samples to a pixel, and what was done."""
    if values.numel() / math.prod(factors) > max(_MOST_INTERPOLATED, values.numel()):
        raise ValueError(
            f"on its pixels, {path.name} would have over {_MOST_INTERPOLATED:,} values. "
            "Check its oversampling, or crop the kernel."
        )
    if not repair:
        notes = ["binned to the image's pixels"] if set(factors) != {1} else []
        return torch.stack([resampled(each.double(), factors) for each in values]), notes
    # In the file's units, which the notes speak of.
    values, repairs = repair_kernel(
        values.double() * white, dims=len(factors), oversampling=factors
    )
    return values / white, list(repairs)


def _for_mosaic(kernel: Kernel, mosaic: Mosaic) -> Kernel:
    """One kernel for all four planes of a Bayer frame, or that of its colour for each."""
    if kernel.grid is not None:
        raise ValueError("is a Bayer mosaic, for which the blur cannot vary. Demosaic it first.")
    weights, notes = on_cells(kernel.weights), kernel.notes
    if math.prod(kernel.sides) > 1 and is_aliased(kernel.weights):
        effect = "a star may change in brightness or be taken for a hot pixel"
        notes += (Caution(f"the blur has detail finer than the mosaic's cells, so {effect}"),)
    if len(weights) == 1:
        return Kernel(weights, notes)
    if mosaic.pattern is None:
        raise ValueError(
            "seems a Bayer mosaic, but has no BAYERPAT card to say which pixels are red. "
            "Give one kernel for all colours."
        )
    return Kernel(weights[["RGB".index(colour) for colour in mosaic.pattern]], notes)


def _planes_are_channels(file: KernelFile, subject: Subject) -> bool:
    """An array does not name its first axis, but an image without slices leaves one meaning."""
    planes, channels = len(file.values[0]), len(subject.channels)
    is_possible = file.may_be_channels and channels > 1 and subject.slices == 1
    return is_possible and (planes == channels or planes <= MOST_CHANNELS)


def _oversampling(
    job: DeblurJob, file: KernelFile, subject: Subject, notes: list[str]
) -> list[float]:
    """How many of the kernel's samples span a voxel of the image, along z, y and x."""
    if job.oversampling:
        return along_zyx(job.oversampling, depth=1.0)
    if not job.repair:
        return [1.0] * 3
    pairs = list(zip(voxel_size_for(job, subject.about), file.voxel_size, strict=True))
    if subject.sky.arcseconds and file.sky.arcseconds:
        pairs[1:] = [(subject.sky.arcseconds, file.sky.arcseconds)] * 2
    elif file.sky.oversampling:
        pairs[1:] = [(file.sky.oversampling, 1.0)] * 2
    ratios = [image / own if image and own else 1.0 for image, own in pairs]
    if not all(_PLAUSIBLE_RATIOS[0] <= each <= _PLAUSIBLE_RATIOS[1] for each in ratios):
        notes.append("its pixel size is far from the image's, and is ignored (see --oversampling)")
        return [1.0] * 3
    return [ratio if abs(ratio - 1) > _SAME_SIZE else 1.0 for ratio in ratios]
