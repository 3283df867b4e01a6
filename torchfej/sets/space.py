"""Orthonormal coordinates for a batch: pixels, or a real FFT.

A run keeps its iterate in one of the two, and a set may ask for either. Inner products are the
same in both, so the engine does not care which it holds.
"""

import math

import torch
from torch import Tensor

from torchfej.core.fourier import last
from torchfej.core.tensors import as_complex, as_real


class Space:
    """Maps images ``(B, K, *shape)`` to real vectors ``(B, K, D)`` and back.

    ``dims`` is the number of trailing dimensions that are Fourier transformed: 0 for pixels.
    Complex images have no symmetry to use, so only `encode`, `decode` and `adopt` serve them.
    """

    def __init__(self, like: Tensor, dims: int = 0) -> None:
        self.shape, self.dims, self._axes = like.shape[1:], dims, last(dims)
        self._dtype, self._device = like.dtype, like.device
        self._pairs = (*self.shape[:-1], self.shape[-1] // 2 + 1, 2)
        self._kept_scales: tuple[Tensor, Tensor] | None = None

    @property
    def _scales(self) -> tuple[Tensor, Tensor]:
        """Factors from a half spectrum to a vector, and back. Lazy, as most spaces need neither."""
        if self._kept_scales is None:
            # All columns but DC and Nyquist count twice, since `rfftn` omits their conjugates.
            pixels, width = math.prod(self.shape[-self.dims :]), self.shape[-1]
            shape = 2, *self._pairs[-2:]
            scales = torch.full(shape, pixels**-0.5, dtype=self._dtype, device=self._device)
            scales[0, 1 : (width + 1) // 2].mul_(2**0.5)
            scales[1, 1 : (width + 1) // 2].mul_(2**-0.5)
            self._kept_scales = scales[0], scales[1]
        return self._kept_scales

    def encode(self, images: Tensor) -> Tensor:
        if self._dtype.is_complex:
            images = images.to(self._dtype)
            values = torch.fft.fftn(images, dim=self._axes, norm="ortho") if self.dims else images
            return as_real(values).flatten(2)
        return self.from_fft(self.fft(images)) if self.dims else images.flatten(2)

    def decode(self, vectors: Tensor) -> Tensor:
        if self._dtype.is_complex:
            values = as_complex(vectors.view(*vectors.shape[:2], *self.shape, 2))
            return torch.fft.ifftn(values, dim=self._axes, norm="ortho") if self.dims else values
        if not self.dims:
            return vectors.view(*vectors.shape[:2], *self.shape)
        return self.inverse_fft(self.to_fft(vectors))

    def for_each(self, values: Tensor) -> Tensor:
        """Real values that broadcast against a batch, as ``(B or 1, 1, D)``: for both parts."""
        values = values.expand(-1, *self.shape).flatten(1)[:, None]
        return values.repeat_interleave(2, 2) if self._dtype.is_complex else values

    def fft(self, images: Tensor) -> Tensor:
        """Unnormalised half spectra, as (real, imaginary) pairs."""
        return torch.view_as_real(torch.fft.rfftn(images, dim=self._axes))

    def inverse_fft(self, spectra: Tensor) -> Tensor:
        """Unnormalised: `to_fft` folds the division by the pixel count into its own scaling."""
        sides = self.shape[-self.dims :]
        return torch.fft.irfftn(torch.view_as_complex(spectra), sides, self._axes, "forward")

    def from_fft(self, spectra: Tensor) -> Tensor:
        return (spectra * self._scales[0]).flatten(2)

    def to_fft(self, vectors: Tensor) -> Tensor:
        return self.paired(vectors) * self._scales[1]

    def paired(self, vectors: Tensor) -> Tensor:
        """A view laid out like `fft`, on which a transfer function acts by `complex_product`."""
        return vectors.view(*vectors.shape[:2], *self._pairs)  # `unflatten` costs twice as much

    def as_complex(self, vectors: Tensor) -> Tensor:
        return torch.view_as_complex(self.paired(vectors))

    def adopt(self, vectors: Tensor, source: "Space") -> Tensor:
        """Vectors of ``source`` in these coordinates."""
        return vectors if source.dims == self.dims else self.encode(source.decode(vectors))


class Point:
    """A batch as ``(B, 1, D)`` vectors, transformed at most once for all the sets that ask."""

    def __init__(self, vector: Tensor, space: Space) -> None:
        self._vector, self._space = vector, space
        self._views = {space.dims: vector}

    def seen_in(self, space: Space) -> Tensor:
        if space.dims not in self._views:
            self._views[space.dims] = space.adopt(self._vector, self._space)
        return self._views[space.dims]
