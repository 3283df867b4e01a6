"""The starts of version 0.3.0, and its large prior's closing passes and mirror."""

from dataclasses import replace

import torch
from torch import Tensor

from torchfej.priors.fidelity import Fidelity
from torchfej.priors.regime import OF_A_BLUR, OF_ANY, OF_GAPS, ON_A_ROOT, Regime
from torchfej.priors.schedule import Denoise, Network, Rows
from torchfej.priors.total_variation import total_variation
from torchfej.priors.unet import Denoising

_STEPS, _STEPS_IN_PATCHES, _STEPS_FOR_HIGHLIGHTS = 24, 8, 10


class ThirdNetwork(Network):
    """On a blur it needs a start by total variation."""

    def start(self, fidelity: Fidelity, iterations: int | None = None) -> Tensor:
        known = fidelity.known
        if fidelity.regime is Regime.BLUR:
            varies = any(model.patches is not None for model in known.models)
            steps = iterations or (_STEPS_IN_PATCHES if varies else _STEPS)
            return total_variation(fidelity, steps)
        if fidelity.regime is not Regime.HIGHLIGHTS:
            return super().start(fidelity, iterations)
        measurements, weights = fidelity.stabilised  # as if the blur acted on the roots
        known = replace(known, measurements=measurements, others=[], affine=None)
        units = fidelity.start, fidelity.contrast, fidelity.noise
        linear = Fidelity(known, *units, weights, Regime.BLUR)
        return total_variation(linear, iterations or _STEPS_FOR_HIGHLIGHTS)


class ThirdLargeNetwork(ThirdNetwork):
    """Two more passes follow. Each pass also sees the image turned over, and takes the mean."""

    def denoising(self, start: Tensor, *context: Tensor) -> Denoise:
        upright = Denoising(self, start, *context)
        turned = Denoising(self, _turned(start), *map(_turned, context))

        def denoise(x: Tensor, change: Tensor, level: Tensor, bias: Tensor, phase: int) -> Tensor:
            other = _turned(turned(_turned(x), _turned(change), level, bias, phase))
            return upright(x, change, level, bias, phase).lerp(other, 0.5)

        return denoise

    def rows(self, regime: Regime) -> Rows:
        rows = super().rows(regime)
        own = (ON_A_ROOT, OF_A_BLUR, OF_GAPS, OF_ANY).index(regime.passes)
        return Rows(
            (*rows.phases, 4, 5),
            torch.cat([rows.settings, self.weights["closing_schedule"][own]]),
            torch.cat([rows.biases, self.weights["closing_biases"][own]]),
            torch.cat([rows.places, rows.places[-1:].expand(2)]),
        )


def _turned(x: Tensor) -> Tensor:
    return x.flip(-2, -1).mT
