"""Orthonormal coordinates for a batch: pixels, or a real FFT.

A run keeps its iterate in one of the two, and a set may ask for either. Inner products are the
same in both, so the engine does not care which it holds.
"""

import math

import torch
from torch import Tensor

from torchfej.operators.fourier import last


class Space:
    """Maps images ``(B, K, *shape)`` to real vectors ``(B, K, D)`` and back.

    ``dims`` is the number of trailing dimensions that are Fourier transformed: 0 for pixels.
    """

    def __init__(self, like: Tensor, dims: int = 0) -> None:
        self.shape, self.dims = like.shape[1:], dims
        if dims:
            # A half spectrum leaves out the mirror image of all but its outermost columns.
            width = self.shape[-1]
            counts = like.new_full((width // 2 + 1, 2), 2.0)
            counts[0].fill_(1.0)
            counts[(width + 1) // 2 :].fill_(1.0)
            pixels = math.prod(self.shape[-dims:])
            self._to_vector = (counts.flatten() / pixels).sqrt()
            self._to_spectrum = 1 / (self._to_vector * pixels)
            self._rows = (*self.shape[:-1], counts.numel())

    def encode(self, images: Tensor) -> Tensor:
        if not self.dims:
            return images.flatten(2)
        return self.from_fft(torch.fft.rfftn(images, dim=last(self.dims)))

    def from_fft(self, spectra: Tensor) -> Tensor:
        """The vectors of the images that have these unnormalised half spectra."""
        return (torch.view_as_real(spectra).flatten(-2) * self._to_vector).flatten(2)

    def decode(self, vectors: Tensor) -> Tensor:
        if not self.dims:
            return vectors.unflatten(2, self.shape)
        spectra = self.as_complex(vectors.unflatten(2, self._rows) * self._to_spectrum)
        return torch.fft.irfftn(spectra, self.shape[-self.dims :], last(self.dims), "forward")

    def as_complex(self, vectors: Tensor) -> Tensor:
        """A view laid out like ``rfftn``, on which a transfer function acts by multiplication."""
        return torch.view_as_complex(vectors.reshape(*vectors.shape[:2], *self._rows[:-1], -1, 2))

    def as_real(self, spectra: Tensor) -> Tensor:
        return torch.view_as_real(spectra).flatten(2)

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
