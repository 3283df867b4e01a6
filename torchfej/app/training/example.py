"""A batch of training problems with their answers, and the random draws that make one."""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfej.core.fourier import pad
from torchfej.core.tensors import flat, spread
from torchfej.priors.fidelity import Fidelity, Knowledge
from torchfej.priors.learned import LearnedPrior
from torchfej.priors.photons import PhotonFidelity
from torchfej.priors.problem import Problem, regime_of
from torchfej.priors.regime import Regime
from torchfej.priors.start import contrast_for, first_estimate

# A floor on the error, in units of contrast, added to one from the noise. It keeps nearly empty
# patches from dominating the logarithmic loss. A nearly clean image must stay so, and has less.
_LEAST_ERROR = 0.004
_OWN_CONTRAST = 0.3


class Draws(NamedTuple):
    rng: np.random.Generator

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def log_uniform(self, low: float, high: float, count: int) -> Tensor:
        """``(count, 1, 1, 1)``."""
        exponents = self.rng.uniform(math.log(low), math.log(high), (count, 1, 1, 1))
        return torch.from_numpy(exponents).exp().float()

    def white_noise(self, like: Tensor) -> Tensor:
        return torch.from_numpy(self.rng.standard_normal(like.shape, dtype=np.float32))

    def contrast(self, count: int) -> Tensor:
        """That of the larger image which a patch stands for. It sets the prior's scale."""
        return self.log_uniform(0.45, 1.2, count).flatten()

    def contrast_around(self, own: Tensor) -> Tensor:
        return self.contrast(len(own)).lerp(own, _OWN_CONTRAST)


@dataclass(frozen=True)
class Example:
    """A batch of training problems. Those that differ only in their tensors share a CUDA graph.

    Attributes:
        problem: As `deblur` or `restore` would state it.
        truth: The answers, in light.
        contrast: For a problem without hints, as in `Draws`.
        frame: 1 at the pixels that count, and 0 in an unobserved margin.
        white: ``(B,)``. Where the truth is above this light, it and the estimate are clipped.
        iterations: Those of the start.
    """

    problem: Problem
    truth: Tensor
    contrast: Tensor | None = None
    frame: Tensor | None = None
    white: Tensor | None = None
    iterations: int | None = None

    def fidelity(self) -> Fidelity:
        if self.contrast is None:
            return self.problem.fidelity()[0]
        known = Knowledge.of(self.problem.sets, self.problem.x0, 2)
        start = first_estimate(known, self.problem.x0)[0]
        contrast = self.contrast.lerp(contrast_for(known, start), _OWN_CONTRAST)
        return Fidelity.of(known, start, contrast, regime_of(known))

    def loss(self, prior: LearnedPrior) -> Tensor:
        """PSNR, up to its sign and scale."""
        network = prior.network_for(self.truth)
        with torch.no_grad():
            fidelity = self.fidelity()
            start, truth = network.start(fidelity, self.iterations), on_scale(fidelity, self.truth)
        x = fidelity.inside(deque(network.passes(fidelity, start), 1)[0])
        glare: Tensor | float = 0.0
        if self.white is not None:
            white = on_scale(fidelity, spread(self.white, x))
            if not fidelity.regime.is_photograph:  # a lamp or a star must still explain the data
                mended = x.detach().where(truth <= white, truth)
                own, wanted = (fidelity.outputs(each)[0].minimum(white) for each in (x, mended))
                glare = (own - wanted).square()
            x, truth = x.minimum(white).where(truth > white, x), truth.minimum(white)
        weights = torch.ones_like(x) if self.frame is None else self.frame.expand_as(x)
        if fidelity.regime.is_counted:  # light that is to be measured counts beside its root
            weights = _unit_mean(weights) + _unit_mean(weights * (x.detach() + truth).square())
        error = flat(((x - truth).square() + glare) * _unit_mean(weights)).mean(1)
        noise = fidelity.noise.flatten()
        least = noise.clamp_max(_LEAST_ERROR) if fidelity.regime is Regime.BLUR else _LEAST_ERROR
        return (error + (least + 0.3 * noise).square()).log().mean()


def on_scale(fidelity: Fidelity, light: Tensor) -> Tensor:
    """As the prior sees it."""
    if isinstance(fidelity, PhotonFidelity):
        light = (light - fidelity.origin).relu().sqrt()
    return light / fidelity.contrast


def of_one_shape(kernels: Tensor, like: Tensor, side: int | None = None) -> Tensor:
    """One kernel for each image, padded to this odd side, or to the largest that fits."""
    side = side or like.shape[-1] - 1
    margins = [((side - taps) // 2,) * 2 for taps in kernels.shape[-2:]]
    return pad(kernels, margins).expand(len(like), 1, side, side)


def _unit_mean(weights: Tensor) -> Tensor:
    return weights / spread(flat(weights).mean(1), weights)
