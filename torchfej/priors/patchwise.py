"""The data step's linear system for a blur that varies: one Wiener filter for each node."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfej.core.colour import scale_chroma
from torchfej.core.fourier import filter_with, last, transfer_function
from torchfej.core.tensors import spread
from torchfej.operators.patches import Group, Patches
from torchfej.priors.least_squares import Solution


class Patchwise:
    """A `LeastSquares` whose division is only nearly exact. The next step mends what is left.

    ``stiffness`` is on the half spectrum of ``like``, and couples only neighbouring pixels.
    """

    is_division, is_exact = True, False

    def __init__(
        self,
        patches: Patches,
        weight: Tensor,
        stiffness: Tensor,
        like: Tensor,
        chroma: Tensor | None = None,
    ) -> None:
        self.patches, self.stiffness, self.like = patches, stiffness, like
        self.filters, self.inverses, self.chroma_shares = {}, {}, {}
        stencil = _stencil(stiffness, like, patches.dims)
        for group, gain in patches.gains().items():
            own = transfer_function(stencil, patches.sides_of(group)).real
            diagonal = own.addcmul(gain, spread(weight, gain))
            self.inverses[group] = diagonal.reciprocal()
            self.filters[group] = patches.transfers[group].conj() * (
                spread(weight, gain) / diagonal
            )
            if chroma is not None and like.shape[1] == 3:
                share = diagonal / diagonal.addcmul(spread(chroma, gain) - 1, own)
                self.chroma_shares[group] = torch.stack([share, share], -1)

    def solve(
        self,
        targets: Sequence[Tensor],
        pull: Tensor | None = None,
        guess: Tensor | None = None,
        steps: int = 1,
    ) -> Solution:
        (target,), patches = targets, self.patches
        if pull is None:
            return Solution(patches.gather(target, self._filtered))
        guess = self.like if guess is None else guess
        pull = pull - filter_with(guess, self.stiffness, patches.dims)
        both = torch.cat([target - patches.spread(guess), pull])
        return Solution(guess + patches.gather(both, self._combined))

    def outputs(self, targets: Sequence[Tensor]) -> list[Tensor]:
        return [self.patches.spread(self.solve(targets).x)]

    def _filtered(self, group: Group, spectrum: Tensor) -> Tensor:
        spectrum = spectrum * self.filters[group]
        if not self.chroma_shares:
            return spectrum
        share = self.chroma_shares[group]
        return torch.view_as_complex(scale_chroma(torch.view_as_real(spectrum), share).contiguous())

    def _combined(self, group: Group, spectra: Tensor) -> Tensor:
        residual, pull = spectra.chunk(2)
        return residual * self.filters[group] + pull * self.inverses[group]


def _stencil(stiffness: Tensor, like: Tensor, dims: int) -> Tensor:
    """``(B, 1, *nodes, *taps)`` with one node and up to three taps along each axis."""
    stencil = stiffness[(None,) * (like.ndim - stiffness.ndim)]
    if stencil.shape[2:].numel() > 1:
        stencil = torch.fft.irfftn(stencil, like.shape[2:], last(dims))
        for axis in last(dims):
            stencil = torch.cat([stencil.narrow(axis, -1, 1), stencil.narrow(axis, 0, 2)], axis)
    return stencil[:, :, *[None] * dims]
