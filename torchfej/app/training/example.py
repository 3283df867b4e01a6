"""A batch of training problems with their answers, and the random draws that make one."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfej.priors.fidelity import Fidelity

_EARLY_PASS_WEIGHT = 0.02
# A floor on the error, in units of contrast, added to one from the noise. It keeps nearly empty
# patches from dominating the logarithmic loss.
_LEAST_ERROR = 0.004


class Draws(NamedTuple):
    """Two generators: ``shared`` is the same in all workers, to balance work; ``own`` differs."""

    shared: np.random.Generator
    own: np.random.Generator

    def log_uniform(self, low: float, high: float, count: int) -> Tensor:
        """``(count, 1, 1, 1)``."""
        exponents = self.own.uniform(math.log(low), math.log(high), (count, 1, 1, 1))
        return torch.from_numpy(exponents).exp().float()

    def white_noise(self, like: Tensor) -> Tensor:
        return torch.from_numpy(self.own.standard_normal(like.shape, dtype=np.float32))

    def contrast_around(self, contrast: Tensor, low: float, high: float) -> Tensor:
        """A random contrast, drawn towards the patch's own.

        A patch stands for part of a larger image, whose contrast would set the prior's scale.
        """
        return self.log_uniform(low, high, len(contrast)).flatten().lerp(contrast, 0.3)


@dataclass(frozen=True)
class Example:
    """A batch of training problems with their ground truth.

    Attributes:
        fidelity: The problems, as the prior sees them.
        truth: The answers, on the same scale.
        window: The part of an estimate that ``truth`` covers.
        white: The saturation level, if any. Where the truth is above it, both are clipped to it.
        scores_light: Whether the error in intensity counts as well as that in its square root, as
            it should where the light is to be measured.
    """

    fidelity: Fidelity
    truth: Tensor
    window: tuple[slice, ...] = ()
    white: Tensor | None = None
    scores_light: bool = False

    def loss(self, estimates: Iterable[Tensor]) -> Tensor:
        *early, final = (self._log_error(x) for x in estimates)
        return final + _EARLY_PASS_WEIGHT * sum(early)

    def _log_error(self, x: Tensor) -> Tensor:
        """PSNR, up to its sign and scale."""
        fidelity, truth = self.fidelity, self.truth
        x = (fidelity.known.project(x * fidelity.contrast) / fidelity.contrast)[:, :, *self.window]
        if self.white is not None:
            x, truth = x.minimum(self.white).where(truth > self.white, x), truth.minimum(self.white)
        squares = (x - truth).square()
        if self.scores_light:
            light = ((x + truth) / 2).square()
            squares = squares * (1 + light / light.mean((1, 2, 3), keepdim=True)).detach() / 2
        floor = _LEAST_ERROR + 0.3 * fidelity.noise
        return (squares.mean((1, 2, 3), keepdim=True) + floor.square()).log().mean()
