"""The data step's linear system for a blur that varies: one Wiener filter for each node."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchfej.core.colour import scale_chroma
from torchfej.core.fourier import product, roughness
from torchfej.core.tensors import spread
from torchfej.core.windows import map_tensors
from torchfej.operators.patches import Group, Patches
from torchfej.priors.least_squares import Damping, Solution


class Patchwise:
    """A `LeastSquares` whose division is only nearly exact. The next step mends what is left."""

    is_division, is_exact = True, False

    def __init__(self, patches: Patches, weight: Tensor, damping: Damping, like: Tensor) -> None:
        self.patches, self.damping, self.like = patches, damping, like
        self.filters, self.inverses, self.chroma_shares = {}, {}, {}
        for group, gain in patches.gains().items():
            own = map_tensors(damping, partial(spread, x=gain))
            patch = like.new_empty(0, *patches.sides_of(group))
            regulariser = own.on_spectrum(roughness(patch, patches.dims))
            diagonal = regulariser.addcmul(gain, spread(weight, gain))
            self.inverses[group] = diagonal.reciprocal()
            self.filters[group] = product(
                patches.transfers[group].conj(), spread(weight, gain) / diagonal
            )
            if own.chroma is not None and like.shape[1] == 3:
                self.chroma_shares[group] = own.chroma_share(diagonal, regulariser)

    def solve(
        self,
        targets: Sequence[Tensor],
        rhs: Tensor | None = None,
        guess: Solution | None = None,
        steps: int = 1,
    ) -> Solution:
        (target,), patches = targets, self.patches
        if rhs is None:
            return Solution(patches.gather(target, self._filtered))
        x, _, outputs = guess or Solution(self.like)
        residual = target - (outputs[0] if outputs else patches.spread(x))
        both = torch.cat([residual, rhs - self.damping.applied_to(x, patches.dims)])
        return Solution(x + patches.gather(both, self._combined))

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
