"""From a config's steps to linear operators."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from torchfej.app.config.observations import (
    BlurSpec,
    DifferencesSpec,
    DownsampleSpec,
    DrawnWidth,
    MaskSpec,
    MatrixSpec,
    MosaicSpec,
    OperatorSpec,
)
from torchfej.app.experiments.files import read_mask
from torchfej.app.files.kernel import kernel_of_shape, on_the_images_pixels
from torchfej.core.tensors import require
from torchfej.io.errors import MAX_PIXELS, FileContentError
from torchfej.io.kernels import read_kernel
from torchfej.io.matrices import read_matrix
from torchfej.operators.base import LinearOperator
from torchfej.operators.blur import Blur, check_kernel_fits
from torchfej.operators.differences import Differences
from torchfej.operators.matrices import Matrix, as_matrix
from torchfej.operators.sampling import Downsample, Mask
from torchfej.operators.varying import VaryingBlur


def spatial_dims(x: Tensor) -> int:
    """1 for a batch of signals and 2 for one of images."""
    return 1 if x.ndim == 2 else 2


def build_steps(
    specs: Sequence[OperatorSpec], x: Tensor, generator: torch.Generator
) -> list[LinearOperator]:
    """The operators that `specs` describe, for images like `x`, in the order of application."""
    steps = []
    for spec in specs:
        steps.append(step := _build_step(spec, x, generator, specs))
        if isinstance(step, Matrix):
            step.image_shape = x.shape[1:]
        x = step(x)
    return steps


def build_steps_to(specs: Sequence[OperatorSpec], data: Tensor) -> list[LinearOperator]:
    """As `build_steps`, where only the output is at hand. No step may be random."""
    dims = spatial_dims(data)
    pixels = len(data) * math.prod(data.shape[-dims:]) * _zoom(specs) ** dims
    require(
        pixels <= MAX_PIXELS,
        f"Undoing downsample gives over {MAX_PIXELS:,} pixels, the limit. Give a smaller factor.",
    )
    steps: list[LinearOperator] = []
    for spec in reversed(specs):
        like = data[:, 0] if isinstance(spec, DifferencesSpec) else data
        steps.insert(0, _build_step(spec, like, torch.Generator(), specs))
        if isinstance(step := steps[0], Matrix):
            require(
                step.rows == data.shape[1],
                f"The matrix has {step.rows} rows, but the file holds {data.shape[1]} values. "
                "Give one value for each row.",
            )
        data = step.adjoint(data)
    return steps


def compose(steps: Sequence[LinearOperator], x: Tensor) -> LinearOperator:
    """One operator that takes all the steps. With none, it is a blur by a single pixel."""
    if not steps:
        return Blur(torch.ones([1] * spatial_dims(x)))
    return functools.reduce(lambda first, second: second @ first, steps)


def notes_on_kernels(specs: Sequence[OperatorSpec], dims: int) -> list[str]:
    """What was decided or changed in the kernel files of these steps."""
    files = [spec.kernel for spec in specs if isinstance(spec, BlurSpec) and spec.kernel]
    return [f"{file}: {note}" for file in files for note in _kernel_from(file, dims, specs)[1]]


def _build_step(
    spec: OperatorSpec, x: Tensor, generator: torch.Generator, chain: Sequence[OperatorSpec]
) -> LinearOperator:
    dims = spatial_dims(x)
    match spec:
        case BlurSpec():
            kernel = _kernel(spec, x, generator, chain)
            if kernel.ndim > 3:
                return VaryingBlur(kernel, spec.boundary)
            check_kernel_fits(kernel, x, dims, must_hold_kernel=True)
            return Blur(kernel, spec.boundary, dims=dims)
        case MaskSpec(file=Path() as file):
            return Mask(_mask_from(file, x))
        case MaskSpec(keep=keep):
            return Mask(torch.rand(x.shape[-dims:], generator=generator) < (keep or 0))
        case MosaicSpec(pattern=pattern):
            return Mask(_bayer_mask(pattern, x))
        case DownsampleSpec(factor=factor):
            return Downsample(factor, dims=dims)
        case DifferencesSpec(periodic=periodic):
            return Differences(dims=dims, periodic=periodic)
        case MatrixSpec():
            return _matrix(spec)


def _matrix(spec: MatrixSpec) -> LinearOperator:
    matrix = as_matrix(read_matrix(spec.file))
    assert isinstance(matrix, Matrix)
    if spec.shape is not None:
        if math.prod(spec.shape) != matrix.columns:
            raise FileContentError(
                spec.file,
                f"has {matrix.columns} columns, but shape is {list(spec.shape)}. Correct it.",
            )
        matrix.image_shape = (1, *spec.shape)[-3:]
    return matrix


def _zoom(chain: Sequence[OperatorSpec]) -> int:
    return math.prod(spec.factor for spec in chain if isinstance(spec, DownsampleSpec))


def _bayer_mask(pattern: str, x: Tensor) -> Tensor:
    require(
        x.ndim == 4 and x.shape[1] == 3,
        "A mosaic is made from an RGB image. Give a colour truth, or the sensor's grey image with "
        "mosaic as its last step.",
    )
    cell = torch.tensor([[letter == colour for letter in pattern] for colour in "rgb"])
    rows, columns = (torch.arange(side) % 2 for side in x.shape[2:])
    return cell[:, 2 * rows[:, None] + columns]


def _mask_from(file: Path, x: Tensor) -> Tensor:
    mask, dims = read_mask(file), spatial_dims(x)
    if mask.ndim != x.ndim or mask.shape[-dims:] != x.shape[-dims:]:
        raise FileContentError(
            file,
            f"the mask has shape {tuple(mask.shape)}, but what it masks has {tuple(x.shape)}. "
            "Give a mask of the same size.",
        )
    return mask


def _kernel(
    spec: BlurSpec, x: Tensor, generator: torch.Generator, chain: Sequence[OperatorSpec]
) -> Tensor:
    dims = spatial_dims(x)
    if spec.kernel is not None:
        return _kernel_from(spec.kernel, dims, chain)[0].to(x.dtype)
    sigma = spec.gaussian
    if isinstance(sigma, DrawnWidth):
        low, high = sigma.uniform
        sigma = low + (high - low) * float(torch.rand((), generator=generator))
    # Checked before the kernel is built, since a slip of the finger can ask for gigabytes.
    extent = max(8 * (sigma or 0), 2 * (spec.disk or 0), spec.motion[0] if spec.motion else 0)
    require(
        extent <= math.hypot(*x.shape[-dims:]),
        f"The kernel, {extent:g} pixels across, is larger than the image. Give a smaller blur.",
    )
    return kernel_of_shape(sigma, spec.motion, spec.disk, dims, x.dtype)


def _kernel_from(
    file: Path, dims: int, chain: Sequence[OperatorSpec]
) -> tuple[Tensor, tuple[str, ...]]:
    kernel = read_kernel(file)
    values = kernel.values
    if kernel.dims == 3:
        raise FileContentError(file, "is a 3-D kernel. Give a flat one, or use 'job: deblur'.")
    if kernel.grid is not None:
        require(dims == 2, f"{file}: is a blur that varies over an image, but this is a signal.")
        grid = kernel.grid.double().squeeze(0)
        return grid / grid.sum((-2, -1), keepdim=True), ()
    if dims == 1:
        if values.squeeze().ndim > 1:
            raise FileContentError(file, "is a 2-D kernel. For a signal give one row or column.")
        values = values.reshape(1, -1)
    # Before a downsampling the image is finer than the detector, by the config's own factor.
    factor = kernel.sky.oversampling / _zoom(chain) if kernel.sky.oversampling else 1.0
    values, notes = on_the_images_pixels(file, values, kernel.white, [factor] * dims)
    values = values.squeeze(0)
    return values / values.sum(tuple(range(-dims, 0)), keepdim=True), (*kernel.notes, *notes)
