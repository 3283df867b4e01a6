"""The data step's linear system for a blur that varies: one Wiener filter for each node."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfej.core.colour import scale_chroma
from torchfej.core.fourier import filter_with, last, product, transfer_function
from torchfej.core.tensors import spread
from torchfej.operators.patches import Group, Patches
from torchfej.priors.least_squares import Solution


class Patchwise:
    """A `LeastSquares` whose division is only nearly exact. The next step mends what is left.

    ``regulariser`` is on the half spectrum of ``like``, and couples only neighbouring pixels.
    """

    is_division, is_exact = True, False

    def __init__(
        self,
        patches: Patches,
        weight: Tensor,
        regulariser: Tensor,
        like: Tensor,
        chroma: Tensor | None = None,
    ) -> None:
        self.patches, self.regulariser, self.like = patches, regulariser, like
        self.filters, self.inverses, self.chroma_shares = {}, {}, {}
        stencil = _stencil(regulariser, like, patches.dims)
        for group, gain in patches.gains().items():
            own = transfer_function(stencil, patches.sides_of(group)).real
            diagonal = own.addcmul(gain, spread(weight, gain))
            self.inverses[group] = diagonal.reciprocal()
            self.filters[group] = product(
                patches.transfers[group].conj(), spread(weight, gain) / diagonal
            )
            if chroma is not None and like.shape[1] == 3:
                share = diagonal / diagonal.addcmul(spread(chroma, gain) - 1, own)
                self.chroma_shares[group] = torch.stack([share, share], -1)

    def solve(
        self,
        targets: Sequence[Tensor],
        rhs: Tensor | None = None,
        guess: Tensor | None = None,
        steps: int = 1,
    ) -> Solution:
        (target,), patches = targets, self.patches
        if rhs is None:
            return Solution(patches.gather(target, self._filtered))
        guess = self.like if guess is None else guess
        rhs = rhs - filter_with(guess, self.regulariser, patches.dims)
        both = torch.cat([target - patches.spread(guess), rhs])
        return Solution(guess + patches.gather(both, self._combined))

    def outputs(self, targets: Sequence[Tensor]) -> list[Tensor]:
        return [self.patches.spread(self.solve(targets).x)]

    def _filtered(self, group: Group, spectrum: Tensor) -> Tensor:
        spectrum = product(spectrum, self.filters[group])
        if not self.chroma_shares:
            return spectrum
        share = self.chroma_shares[group]
        return torch.view_as_complex(scale_chroma(torch.view_as_real(spectrum), share).contiguous())

    def _combined(self, group: Group, spectra: Tensor) -> Tensor:
        residual, rhs = map(torch.view_as_complex, torch.view_as_real(spectra).chunk(2))
        return product(residual, self.filters[group]) + product(rhs, self.inverses[group])


def _stencil(regulariser: Tensor, like: Tensor, dims: int) -> Tensor:
    """``(B, 1, *nodes, *taps)`` with one node and up to three taps along each axis."""
    stencil = regulariser[(None,) * (like.ndim - regulariser.ndim)]
    if stencil.shape[2:].numel() > 1:
        stencil = torch.fft.irfftn(stencil, like.shape[2:], last(dims))
        for axis in last(dims):
            stencil = torch.cat([stencil.narrow(axis, -1, 1), stencil.narrow(axis, 0, 2)], axis)
    return stencil[:, :, *[None] * dims]
