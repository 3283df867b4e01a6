"""The blur that a job asks for, and the kernel that it makes for each image."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchfej.app.config.deblur import DeblurJob
from torchfej.app.files.mosaic import Mosaic, is_aliased, on_cells
from torchfej.estimates.repair import repair_kernel
from torchfej.io.acquisition import SkySampling
from torchfej.io.kernels import KernelFile, read_kernel
from torchfej.io.npy import MOST_CHANNELS
from torchfej.io.picture import VoxelSize
from torchfej.operators.kernel_geometry import resampled, stacked
from torchfej.operators.kernels import disk_kernel, gaussian_kernel, motion_kernel
from torchfej.operators.optics import optical_kernel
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

T = TypeVar("T")


class Subject(NamedTuple):
    """All that a kernel depends on in an image file.

    Attributes:
        channels: How many there are, within a page or as pages.
        has_slices: Whether several pages of one channel could be a stack.
        is_time_series: Whether the file says that those pages are times.
        voxel_size: (z, y, x) in nanometres, as far as the file says.
        sky: What a FITS header says of the pixels.
        mosaic: If it is a Bayer frame, whose colours then count as three channels.
    """

    channels: int
    has_slices: bool
    is_time_series: bool
    voxel_size: VoxelSize
    sky: SkySampling
    mosaic: Mosaic | None = None


@dataclass(frozen=True, eq=False)
class Kernel:
    """`(C or 1, h, w)` or `(C or 1, d, h, w)` weights, and what was done to get them.

    If the blur varies, `grid` has its kernels with an axis of channels, and `weights` are typical.
    """

    weights: Tensor
    notes: tuple[str, ...] = ()
    grid: Tensor | None = None

    def for_deblur(self, channels: range) -> Tensor | VaryingBlur:
        """For a batch with these channels of the file."""
        values = self.weights if self.grid is None else self.grid
        values = values if len(values) == 1 else values[channels.start : channels.stop]
        return values[None] if self.grid is None else VaryingBlur(values)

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
    def fewest_dims(self) -> int:
        """3 if every image will be taken as a stack, and otherwise 2."""
        if self.files:
            first = self.files[0]
            is_short = len(first.values[0]) <= MOST_CHANNELS
            return 2 if first.may_be_channels and is_short else first.dims
        return 3 if len(self.job.gaussian or self.job.voxel_size or ()) == 3 else 2

    @property
    def channels(self) -> int:
        """How many channels the files or the wavelengths are for."""
        return sum(len(file.values) for file in self.files) or len(self.job.wavelength or [None])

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
            kernel, mosaic = self._build(subject), subject.mosaic
            self._kernels[subject] = kernel if mosaic is None else _for_mosaic(kernel, mosaic)
        return self._kernels[subject]

    def _build(self, subject: Subject) -> Kernel:
        job = self.job
        if job.kernel is not None:
            return self._from_files(job.kernel, subject)
        if job.na is not None:
            return _from_optics(job, subject)
        if job.gaussian is not None:
            values = gaussian_kernel(job.gaussian if len(job.gaussian) > 1 else job.gaussian[0])
        elif job.motion is not None:
            length, angle = job.motion
            values = motion_kernel(length, angle)
        elif job.disk is not None:
            values = disk_kernel(job.disk)
        elif subject.has_slices and not subject.is_time_series:
            raise ValueError(
                "is a stack, whose blur cannot be estimated. Give --kernel, or --na with "
                "--wavelength and --refractive-index to compute it, as optical_kernel does."
            )
        else:
            values = torch.ones(1, 1)  # stands for the kernel that is yet to be estimated
        return Kernel(values[None])

    def _from_files(self, paths: tuple[Path, ...], subject: Subject) -> Kernel:
        if (grid := self.files[0].grid) is not None:
            check_count(len(grid), "kernels", subject.channels)
            nodes = " x ".join(map(str, grid.shape[1 : 1 + self.files[0].dims]))
            return Kernel(self.files[0].values, (f"a blur that varies, on {nodes} nodes",), grid)
        channels, notes = [], []
        for path, file in zip(paths, self.files, strict=True):
            values, remarks = file.values, list(file.notes)
            if len(paths) == 1 and _planes_are_channels(file, subject):
                values = values[0]
                remarks.append("its planes are taken as one kernel for each channel")
            factors = _oversampling(self.job, file, subject, remarks)[1 - values.ndim :]
            if values.numel() / math.prod(factors) > max(_MOST_INTERPOLATED, values.numel()):
                raise ValueError(
                    f"on its pixels, {path.name} would have over {_MOST_INTERPOLATED:,} values. "
                    "Check --oversampling, or crop the kernel."
                )
            if self.job.repair:  # in the file's units, which the notes speak of
                values, repairs = repair_kernel(
                    values.double() * file.white, dims=len(factors), oversampling=factors
                )
                remarks += repairs
                channels += list(values / file.white)
            else:
                channels += [resampled(each.double(), factors) for each in values]
                remarks += ["binned to the image's pixels"] if set(factors) != {1} else []
            notes += [f"{path.name}: {', '.join(remarks)}"] if remarks else []
        check_count(len(channels), "kernels", subject.channels)
        return Kernel(stacked(channels).float(), tuple(notes))


def _for_mosaic(kernel: Kernel, mosaic: Mosaic) -> Kernel:
    """One kernel for all four planes of a Bayer frame, or that of its colour for each."""
    if kernel.grid is not None:
        raise ValueError("is a Bayer mosaic, for which the blur cannot vary. Demosaic it first.")
    weights, notes = on_cells(kernel.weights), kernel.notes
    if math.prod(kernel.sides) > 1 and is_aliased(kernel.weights):
        notes += (
            "the blur has detail finer than the mosaic's cells, "
            "so a star may change in brightness or be taken for a hot pixel",
        )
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
    if not file.may_be_channels or subject.channels == 1:
        return False
    planes, has_depth = len(file.values[0]), subject.has_slices and not subject.is_time_series
    return not has_depth and (planes == subject.channels or planes <= MOST_CHANNELS)


def _oversampling(
    job: DeblurJob, file: KernelFile, subject: Subject, notes: list[str]
) -> list[float]:
    """How many of the kernel's samples span a voxel of the image, along z, y and x."""
    if job.oversampling:
        return _along_zyx(job.oversampling, depth=1.0)
    if not job.repair:
        return [1.0] * 3
    pairs = list(zip(_voxel_size(job, subject), file.voxel_size, strict=True))
    if subject.sky.arcseconds and file.sky.arcseconds:
        pairs[1:] = [(subject.sky.arcseconds, file.sky.arcseconds)] * 2
    elif file.sky.oversampling:
        pairs[1:] = [(file.sky.oversampling, 1.0)] * 2
    ratios = [image / own if image and own else 1.0 for image, own in pairs]
    if not all(_PLAUSIBLE_RATIOS[0] <= each <= _PLAUSIBLE_RATIOS[1] for each in ratios):
        notes.append("its pixel size is far from the image's, and is ignored (see --oversampling)")
        return [1.0] * 3
    return [ratio if abs(ratio - 1) > _SAME_SIZE else 1.0 for ratio in ratios]


def _from_optics(job: DeblurJob, subject: Subject) -> Kernel:
    assert job.na and job.wavelength and job.refractive_index, "a valid job gives all or none"
    steps = _voxel_size(job, subject)
    is_stack = subject.has_slices and not subject.is_time_series
    is_stack = len(job.voxel_size) == 3 if job.voxel_size else is_stack
    voxel = [step for step in steps[0 if is_stack else 1 :] if step]
    if len(voxel) < 2 + is_stack:
        raise ValueError(
            f"does not state its {'slice spacing' if voxel else 'pixel size'}. Give --voxel-size "
            "in nanometres: Z,Y,X for a stack, or one number for flat images."
        )
    check_count(len(job.wavelength), "wavelengths", subject.channels)
    lasers = job.excitation or [None] * len(job.wavelength)
    kernels = [
        optical_kernel(
            job.na,
            emitted,
            job.refractive_index,
            voxel,
            pinhole=job.pinhole,
            excitation=laser,
            specimen_index=job.specimen_index,
            depth=job.specimen_depth or 0,
        )
        for emitted, laser in zip(job.wavelength, lasers, strict=True)
    ]
    kind = "wide-field" if job.pinhole is None else "confocal"
    notes = [f"{kind} kernel for voxels of {' x '.join(f'{step:.4g}' for step in voxel)} nm"]
    if job.specimen_index:
        depth = (job.specimen_depth or 0) / 1e3
        notes.append(f"{depth:.3g} um deep in a specimen of index {job.specimen_index:g}")
    if len(kernels) < subject.channels:
        notes.append(f"one wavelength serves all {subject.channels} channels")
    return Kernel(stacked(kernels), tuple(notes))


def _voxel_size(job: DeblurJob, subject: Subject) -> list[float | None]:
    if job.voxel_size is None:
        return list(subject.voxel_size)
    return _along_zyx(job.voxel_size, depth=subject.voxel_size[0])


def _along_zyx(given: tuple[float, ...], depth: T) -> list[float | T]:
    """One number stands for y and x."""
    return list(given) if len(given) == 3 else [depth, *given, *given]


def check_count(count: int, what: str, channels: int) -> None:
    if count not in (1, channels):
        has = "1 channel" if channels == 1 else f"{channels} channels"
        raise ValueError(
            f"has {has}, but there are {count} {what}. Give one, or one for each channel."
        )
