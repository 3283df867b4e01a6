"""Real FFTs over the last dimensions, and the sizes at which they are fast."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F


def last(dims: int) -> tuple[int, ...]:
    return tuple(range(-dims, 0))


@functools.cache
def fast_size(size: int, multiple: int = 1) -> int:
    """The least multiple of ``multiple`` from ``size`` up with no prime factor above 7."""
    candidate = -(-size // multiple) * multiple
    while pow(2 * 3 * 5 * 7, candidate.bit_length(), candidate) != 0:
        candidate += multiple
    return candidate


def pad(x: Tensor, margins: Sequence[tuple[int, int]], value: float = 0.0) -> Tensor:
    """Pad the last dimensions by (before, after), listed in axis order, unlike in ``F.pad``."""
    return F.pad(x, [width for margin in reversed(margins) for width in margin], value=value)


def crop(x: Tensor, margins: Sequence[tuple[int, int]]) -> Tensor:
    """The opposite of `pad`, as a view."""
    for axis, (before, after) in zip(last(len(margins)), margins, strict=True):
        x = x.narrow(axis, before, x.shape[axis] - before - after)
    return x


def transfer_function(kernel: Tensor, shape: Sequence[int]) -> Tensor:
    """The real FFT of ``kernel`` wrapped onto a grid of ``shape``, its centre at the origin."""
    axes, taps = last(len(shape)), kernel.shape[-len(shape) :]
    kernel = pad(kernel, [(0, -count % size) for count, size in zip(taps, shape, strict=True)])
    for axis, count, size in zip(axes, taps, shape, strict=True):
        if count > size:
            kernel = kernel.unflatten(axis, (-1, size)).sum(axis - 1)
    kernel = kernel.roll([-(count // 2) for count in taps], axes)
    return torch.fft.rfftn(kernel, dim=axes)


def valid_transfer(kernel: Tensor, shape: Sequence[int]) -> Tensor:
    """As `transfer_function`, shifted so that the "valid" part of the output starts at index 0."""
    margins = [(0, taps - 1) for taps in kernel.shape[-len(shape) :]]
    return transfer_function(pad(kernel, margins), shape)


def filter_with(x: Tensor, transfer: Tensor, dims: int) -> Tensor:
    """Periodic convolution over the last ``dims`` dimensions."""
    if x.numel() == 0:  # the FFT refuses an empty batch
        return x.clone()
    spectrum = product(torch.fft.rfftn(x, dim=last(dims)), transfer)
    return torch.fft.irfftn(spectrum, x.shape[-dims:], dim=last(dims))


def product(spectrum: Tensor, factor: Tensor) -> Tensor:
    """``spectrum * factor``. In a traced graph it is on real pairs, which fuse and export."""
    if not torch.compiler.is_compiling():
        return spectrum * factor
    pairs = torch.view_as_real(spectrum.resolve_conj())
    if not factor.is_complex():
        return torch.view_as_complex(torch.stack([part * factor for part in pairs.unbind(-1)], -1))
    return torch.view_as_complex(complex_product(pairs, torch.view_as_real(factor.resolve_conj())))


def power(spectrum: Tensor) -> Tensor:
    """The squared modulus, without the square root that ``abs`` takes."""
    return squared_modulus(torch.view_as_real(spectrum.resolve_conj()))


def complex_product(first: Tensor, second: Tensor, plus: Tensor | None = None) -> Tensor:
    """``first * second + plus``, for complex values that are held as (real, imaginary) pairs."""
    if torch.compiler.is_compiling():  # compilers neither fuse nor export complex arithmetic
        (a, b), (c, d) = first.unbind(-1), second.unbind(-1)
        product = torch.stack([a * c - b * d, a * d + b * c], -1)
        return product if plus is None else product + plus
    first, second = torch.view_as_complex(first), torch.view_as_complex(second)
    if plus is None:
        return torch.view_as_real(first * second)
    return torch.view_as_real(torch.view_as_complex(plus).addcmul(first, second))


def squared_modulus(pairs: Tensor) -> Tensor:
    real, imaginary = pairs.unbind(-1)
    return real.square().addcmul(imaginary, imaginary)


def roughness(like: Tensor, dims: int) -> Tensor:
    """The transfer function of minus the periodic Laplacian, on the half spectrum of ``like``."""
    parts = []
    for axis in last(dims):
        size = like.shape[axis]
        count = size // 2 + 1 if axis == -1 else size
        top = torch.pi * (count - 1) / size
        angles = torch.linspace(0, top, count, dtype=like.dtype, device=like.device)
        parts.append(angles.sin().square().view(-1, *[1] * (-axis - 1)))
    return 4 * sum(parts[1:], parts[0])


def aliased(pairs: Tensor, sides: Sequence[int], stride: int) -> Tensor:
    """The whole spectrum of every ``stride``-th pixel, from the half spectrum of all.

    Both end in an axis of real and imaginary parts, or of real ones alone.
    """
    outer = range(-len(sides) - 1, -2)
    for axis in outer:
        pairs = pairs.unflatten(axis, (stride, -1)).mean(axis - 1)
    mirrored = pairs[..., 1 : (sides[-1] + 1) // 2, :].flip(-2)
    for axis in outer:
        mirrored = mirrored.flip(axis).roll(1, axis)
    conjugates = torch.cat([mirrored[..., :1], -mirrored[..., 1:]], -1)
    return torch.cat([pairs, conjugates], -2).unflatten(-2, (stride, -1)).mean(-3)


def repeated(pairs: Tensor, sides: Sequence[int], stride: int) -> Tensor:
    """The half spectrum of the pixels that `aliased` stands for, with zeros between them."""
    half = pairs.tile(stride // 2 + 1, 1)[..., : sides[-1] // 2 + 1, :]
    return half.tile(*[stride] * (len(sides) - 1), 1, 1)


def autocorrelations(kernels: Tensor, dims: int) -> Tensor:
    """Each kernel's, with lag zero in the middle."""
    lags = [2 * taps - 1 for taps in kernels.shape[-dims:]]
    sides = [fast_size(count, 2) for count in lags]
    gain = power(torch.fft.rfftn(kernels, sides, last(dims)))
    centred = torch.fft.irfftn(gain, sides, last(dims)).roll([n // 2 for n in lags], last(dims))
    return crop(centred, [(0, side - count) for side, count in zip(sides, lags, strict=True)])
