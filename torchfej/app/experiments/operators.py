"""From a config's steps to linear operators."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Generator, Tensor

import torchfej as fej
from torchfej.app.config import observations as specs
from torchfej.app.config.observations import Steps
from torchfej.app.experiments.files import read_mask, spatial_dims
from torchfej.app.files.kernel import on_the_images_pixels
from torchfej.core.tensors import require
from torchfej.io.errors import MAX_PIXELS, FileContentError
from torchfej.io.kernels import read_kernel
from torchfej.io.npy import read_matrix
from torchfej.operators.base import LinearOperator
from torchfej.operators.blur import check_kernel_fits
from torchfej.operators.matrices import Matrix, as_matrix


def build_steps(chain: Steps, x: Tensor, rng: Generator, notes: list[str]) -> list[LinearOperator]:
    """The operators for images like `x`, in order. What is changed in a kernel goes in `notes`."""
    steps = []
    for spec in chain:
        steps.append(step := _build_step(spec, chain, x, rng, notes))
        if isinstance(step, Matrix):
            step.image_shape = x.shape[1:]
        x = step(x)
    return steps


def build_steps_to(chain: Steps, data: Tensor, notes: list[str]) -> list[LinearOperator]:
    """As `build_steps`, where only the output is at hand. No step may be random."""
    dims = spatial_dims(data)
    require(
        len(data) * math.prod(data.shape[-dims:]) * _zoom(chain) ** dims <= MAX_PIXELS,
        f"Undoing downsample gives over {MAX_PIXELS:,} pixels, the limit. Give a smaller factor.",
    )
    steps = []
    for spec in reversed(chain):
        like = data[:, 0] if spec.kind == "differences" else data
        steps.append(step := _build_step(spec, chain, like, Generator(), notes))
        if isinstance(step, Matrix) and step.rows != data.shape[1]:
            raise ValueError(
                f"The matrix has {step.rows} rows, but the file holds {data.shape[1]} values. "
                "Give one value for each row."
            )
        data = step.adjoint(data)
    return steps[::-1]


def compose(steps: Sequence[LinearOperator], x: Tensor) -> LinearOperator:
    """One operator that takes all the steps. With none, it is a blur by a single pixel."""
    if not steps:
        return fej.Blur(torch.ones([1] * spatial_dims(x)))
    return functools.reduce(lambda first, second: second @ first, steps)


def _build_step(
    spec: specs.OperatorSpec, chain: Steps, x: Tensor, rng: Generator, notes: list[str]
) -> LinearOperator:
    dims = spatial_dims(x)
    match spec:
        case specs.BlurSpec(kernel=file):
            kernel = _kernel_from(file, chain, dims, notes) if file else _kernel(spec, x, rng)
            if kernel.ndim > 3:
                return fej.VaryingBlur(kernel.to(x.dtype), spec.boundary)
            check_kernel_fits(kernel, x, dims, must_hold_kernel=True)
            return fej.Blur(kernel.to(x.dtype), spec.boundary, dims=dims)
        case specs.MaskSpec(file=Path() as file):
            return fej.Mask(read_mask(file, x))
        case specs.MaskSpec():
            return fej.Mask(torch.rand(x.shape[-dims:], generator=rng) < (spec.keep or 0))
        case specs.MosaicSpec():
            return fej.Mask(_bayer_mask(spec.pattern, x))
        case specs.DownsampleSpec():
            return fej.Downsample(spec.factor, dims=dims)
        case specs.DifferencesSpec():
            return fej.Differences(dims=dims, periodic=spec.periodic)
        case specs.MatrixSpec():
            return _matrix(spec.file, spec.shape)


def _matrix(file: Path, shape: tuple[int, ...] | None) -> LinearOperator:
    matrix = as_matrix(read_matrix(file))
    assert isinstance(matrix, Matrix)
    if shape is not None:
        if math.prod(shape) != matrix.columns:
            raise FileContentError(
                file, f"has {matrix.columns} columns, but shape is {list(shape)}. Correct it."
            )
        matrix.image_shape = (1, *shape)[-3:]
    return matrix


def _zoom(chain: Steps) -> int:
    return math.prod(spec.factor for spec in chain if spec.kind == "downsample")


def _bayer_mask(pattern: str, x: Tensor) -> Tensor:
    require(
        x.ndim == 4 and x.shape[1] == 3,
        "A mosaic is made from an RGB image. Give a colour truth, or the sensor's grey image with "
        "mosaic as its last step.",
    )
    cell = torch.tensor([[letter == colour for letter in pattern] for colour in "rgb"])
    rows, columns = (torch.arange(side) % 2 for side in x.shape[2:])
    return cell[:, 2 * rows[:, None] + columns]


def _kernel(spec: specs.BlurSpec, x: Tensor, rng: Generator) -> Tensor:
    """A Gaussian, a streak or a disk."""
    dims, sigma, (length, angle) = spatial_dims(x), spec.gaussian, spec.motion or (0, 0)
    if isinstance(sigma, specs.DrawnWidth):
        low, high = sigma.uniform
        sigma = low + (high - low) * float(torch.rand((), generator=rng))
    # Checked before the kernel is built, since a slip of the finger can ask for gigabytes.
    extent = max(8 * (sigma or 0), 2 * (spec.disk or 0), length)
    require(
        extent <= math.hypot(*x.shape[-dims:]),
        f"The kernel, {extent:g} pixels across, is larger than the image. Give a smaller blur.",
    )
    if sigma:
        return fej.gaussian_kernel(sigma, dims=dims, dtype=x.dtype)
    if dims == 1 and (spec.disk or angle):
        raise ValueError("A signal has no disk or angle. Use motion: [length, 0].")
    if spec.disk:
        return fej.disk_kernel(spec.disk, dtype=x.dtype)
    streak = fej.motion_kernel(length, angle, dtype=x.dtype)
    return streak[0] if dims == 1 else streak


def _kernel_from(file: Path, chain: Steps, dims: int, notes: list[str]) -> Tensor:
    kernel = read_kernel(file)
    if kernel.dims == 3:
        raise FileContentError(file, "is a 3-D kernel. Give a flat one, or use 'job: deblur'.")
    if kernel.grid is not None:
        require(dims == 2, f"{file}: is a blur that varies over an image, but this is a signal.")
        grid = kernel.grid.double().squeeze(0)
        return grid / grid.sum((-2, -1), keepdim=True)
    if dims == 1 and kernel.values.squeeze().ndim > 1:
        raise FileContentError(file, "is a 2-D kernel. For a signal give one row or column.")
    values = kernel.values.reshape(1, -1) if dims == 1 else kernel.values
    # Before a downsampling the image is finer than the detector, by the config's own factor.
    factor = kernel.sky.oversampling / _zoom(chain) if kernel.sky.oversampling else 1.0
    values, repairs = on_the_images_pixels(file, values, kernel.white, [factor] * dims)
    notes.extend(f"{file}: {note}" for note in (*kernel.notes, *repairs))
    values = values.squeeze(0)
    return values / values.sum(tuple(range(-dims, 0)), keepdim=True)
