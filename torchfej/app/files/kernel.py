"""The blur that a job asks for, and the kernel that it makes for each image."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from torch import Tensor

from torchfej.app.config.deblur import DeblurJob
from torchfej.app.files.mosaic import UNKNOWN_PATTERN, is_aliased, on_cells
from torchfej.app.files.optics import Subject, along_zyx, kernels_by_optics
from torchfej.estimates.repair import repair_kernel
from torchfej.io.errors import Caution
from torchfej.io.kernels import KernelFile, read_kernel
from torchfej.io.npy import MOST_CHANNELS
from torchfej.operators.kernel_geometry import resampled, stacked
from torchfej.operators.kernels import disk_kernel, gaussian_kernel, motion_kernel

# Calibrations are rounded, and a width that is off by less than this does no harm.
_SAME_SIZE = 0.02
# Beyond these ratios of pixel sizes, one of the two calibrations is wrong.
_PLAUSIBLE_RATIOS = 1 / 8, 64
# The image is solved with a margin as wide as the kernel. One of so many pixels costs little.
_CHEAP_MARGIN = 1_000_000
# A microscope's blur is narrower than this at half its height, even if the stack is thinner still.
_ORDINARY_WIDTH = 32
_MOST_INTERPOLATED = 100_000_000
_KERNELS_KEPT = 8


@dataclass(frozen=True, eq=False)
class Kernel:
    """`(C or 1, h, w)` or `(C or 1, d, h, w)` weights, and what was done to get them.

    Attributes:
        grid: If the blur varies, its kernels with an axis of channels. `weights` are then typical.
        copied: The channels that have none.
        is_a_section: Whether its axes are z and x.
    """

    weights: Tensor
    notes: Sequence[str] = ()
    grid: Tensor | None = None
    copied: Sequence[int] = ()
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
    def sides(self) -> tuple[int, ...]:
        return self.weights.shape[1:]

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


class Blur:
    """A job's blur, with its files read.

    It is for so many `channels`. `dims` is 3 if every image will be taken as a stack, else 2.
    """

    def __init__(self, job: DeblurJob) -> None:
        self._job, self.files = job, list(map(read_kernel, job.kernel or ()))
        self._kernels: dict[Subject, Kernel] = {}
        for path, file in zip(job.kernel or (), self.files, strict=True):
            if len(self.files) > 1 and (len(file.values) > 1 or file.dims != self.files[0].dims):
                raise ValueError(
                    f"{path}: does not go with the other kernels. "
                    "Give files of one channel each, all 2-D or all 3-D."
                )
            if file.grid is not None and (len(self.files) > 1 or job.oversampling or job.refine):
                raise ValueError(
                    f"{path}: is a blur that varies. Give it alone, on the image's own pixels, "
                    "and without --refine."
                )
            if len(job.oversampling or ()) > file.dims:
                raise ValueError(f"{path}: is a 2-D kernel. Give --oversampling one number.")
        self.channels = sum(len(f.values) for f in self.files) or len(job.wavelength or [None])
        self.dims = 3 if len(job.gaussian or job.voxel_size or ()) == 3 else 2
        if self.files:
            first = self.files[0]
            is_short = len(first.values[0]) <= MOST_CHANNELS
            self.dims = 2 if first.may_be_channels and is_short else first.dims

    def kernel_for(self, subject: Subject) -> Kernel:
        """Give the same kernel for like images, or raise a `ValueError` if there is none."""
        if subject not in self._kernels:
            if len(self._kernels) >= _KERNELS_KEPT:
                self._kernels.clear()
            self._kernels[subject] = _built(self._job, self.files, subject)
        return self._kernels[subject]


def _built(job: DeblurJob, files: list[KernelFile], subject: Subject) -> Kernel:
    if job.kernel:
        kernel = _from_files(job, files, subject)
    elif job.na or job.optics:
        weights, notes, copied = kernels_by_optics(job, subject)
        kernel = Kernel(weights, notes, copied=copied)
    elif job.gaussian:
        sigmas = job.gaussian if len(job.gaussian) == 3 else job.gaussian * 2
        kernel = Kernel(gaussian_kernel(sigmas)[None])
    elif job.motion:
        kernel = Kernel(motion_kernel(job.motion[0], job.motion[1])[None])
    elif job.disk:
        kernel = Kernel(disk_kernel(job.disk)[None])
    elif subject.slices == 1:
        kernel = Kernel(torch.ones(1, 1, 1))  # stands for the kernel that is yet to be estimated
    else:
        raise ValueError(
            "is a stack, whose blur cannot be estimated. Give --kernel, or compute it with "
            "--optics or --na. If its pages are separate pictures, give a guess with --refine."
        )
    if subject.is_a_section and len(kernel.sides) == 3 and kernel.grid is None:
        # The specimen is taken to go on beside the section.
        kernel = replace(kernel, weights=kernel.weights.sum(2), is_a_section=True)
    return _for_mosaic(kernel, subject.mosaic) if subject.mosaic else kernel


def _from_files(job: DeblurJob, files: list[KernelFile], subject: Subject) -> Kernel:
    if (grid := files[0].grid) is not None:
        subject.check_count(len(grid), "kernels")
        nodes = " x ".join(map(str, grid.shape[1 : 1 + files[0].dims]))
        return Kernel(files[0].values, [f"a blur that varies, on {nodes} nodes"], grid)
    channels, notes = [], []
    for path, file in zip(job.kernel or (), files, strict=True):
        values, remarks = file.values, list(file.notes)
        if len(files) == 1 and _planes_are_channels(file, subject):
            values = values[0]
            remarks.append("its planes are taken as one kernel for each channel")
        factors = _oversampling(job, file, subject, remarks)[1 - values.ndim :]
        values, repairs = on_the_images_pixels(path, values, file.white, factors, job.repair)
        channels += list(values)
        notes += [f"{path.name}: {', '.join(remarks + repairs)}"] if remarks + repairs else []
        if any("off centre" in each for each in repairs):
            notes.append(Caution(f"{path.name} is off centre, so the result is shifted"))
    subject.check_count(len(channels), "kernels")
    return Kernel(stacked(channels).float(), notes)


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
    counts = values.double() * white  # the file's units, which the notes speak of
    counts, repairs = repair_kernel(counts, dims=len(factors), oversampling=factors)
    return counts / white, list(repairs)


def _for_mosaic(kernel: Kernel, pattern: str) -> Kernel:
    """One kernel for all four planes of a Bayer frame, or that of its colour for each."""
    if kernel.grid is not None:
        raise ValueError("is a Bayer mosaic, for which the blur cannot vary. Demosaic it first.")
    weights, notes = on_cells(kernel.weights), list(kernel.notes)
    if math.prod(kernel.sides) > 1 and is_aliased(kernel.weights):
        effect = "a star may change in brightness or be taken for a hot pixel"
        notes.append(Caution(f"the blur has detail finer than the mosaic's cells, so {effect}"))
    if len(weights) == 1:
        return Kernel(weights, notes)
    if pattern == UNKNOWN_PATTERN:
        raise ValueError(
            "seems a Bayer mosaic, but has no BAYERPAT card to say which pixels are red. "
            "Give one kernel for all colours."
        )
    return Kernel(weights[["RGB".index(colour) for colour in pattern]], notes)


def _planes_are_channels(file: KernelFile, subject: Subject) -> bool:
    """An array does not name its first axis, but an image without slices leaves one meaning."""
    planes, channels = len(file.values[0]), len(subject.channels)
    is_possible = file.may_be_channels and channels > 1 and subject.slices == 1
    return is_possible and (planes == channels or planes <= MOST_CHANNELS)


def _oversampling(
    job: DeblurJob, file: KernelFile, subject: Subject, notes: list[str]
) -> list[float]:
    """How many of the kernel's samples span a voxel of the image, along z, y and x."""
    if job.oversampling or not job.repair:
        return list(along_zyx(job.oversampling or (1.0,), depth=1.0))
    pairs = list(zip(subject.voxel_size, file.voxel_size, strict=True))
    if subject.arcseconds and file.sky.arcseconds:
        pairs[1:] = [(subject.arcseconds, file.sky.arcseconds)] * 2
    elif file.sky.oversampling:
        pairs[1:] = [(file.sky.oversampling, 1.0)] * 2
    ratios = [image / own if image and own else 1.0 for image, own in pairs]
    if not all(_PLAUSIBLE_RATIOS[0] <= each <= _PLAUSIBLE_RATIOS[1] for each in ratios):
        notes.append("its pixel size is far from the image's, and is ignored (see --oversampling)")
        return [1.0] * 3
    return [ratio if abs(ratio - 1) > _SAME_SIZE else 1.0 for ratio in ratios]
