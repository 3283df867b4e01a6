"""All that is read off a batch before it is restored, as plain values."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfej.estimates.noise import KERNEL_ERROR, estimate_noise
from torchfej.estimates.observation import Observation
from torchfej.operators.tensors import require
from torchfej.priors.fidelity import LEAST_NOISE
from torchfej.priors.start import LEAST_SHARE_OF_ESTIMATE

# An estimate sees only white noise, so the residual ball leaves room for the model's other errors.
_ALLOWANCE = 1.25
_NOISE_TAIL = 5


@dataclass(frozen=True)
class Estimates:
    """Each field but the first is ``(B,)``.

    Attributes:
        observation: The pixels, and which of them to believe.
        noise: The level to report, as given or estimated.
        assumed_noise: The level that the prior works with.
        tolerated_noise: The level that is certified.
        low: With ``high``, the range of the result.
    """

    observation: Observation
    noise: Tensor
    assumed_noise: Tensor
    tolerated_noise: Tensor
    low: Tensor
    high: Tensor

    @classmethod
    def of(
        cls,
        batch: Tensor,
        kernel: Tensor,
        noise: Tensor | None,
        value_range: tuple[float, float] | None,
    ) -> "Estimates":
        """``noise`` and ``value_range`` are what the user said, if anything."""
        observation = Observation.of(batch)
        estimate = estimate_noise(observation, kernel)
        observation = observation.given_noise(estimate)
        levels = _noise_levels(noise, estimate, observation.contrast)
        return cls(observation, *levels, *_range(value_range, observation, estimate))

    def within(self, largest: float) -> "Estimates":
        return replace(self, low=self.low.clamp_min(-largest), high=self.high.clamp_max(largest))


def _noise_levels(
    given: Tensor | None, estimate: Tensor, contrast: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The level to report, the one that the prior assumes, and the one that is certified."""
    if given is None:
        level = estimate.maximum(KERNEL_ERROR * contrast)
        return level, level, _ALLOWANCE * level
    assumed = given.maximum(LEAST_SHARE_OF_ESTIMATE * estimate).maximum(LEAST_NOISE * contrast)
    return given, assumed, given


def _range(
    value_range: tuple[float, float] | None, observation: Observation, noise: Tensor
) -> tuple[Tensor, Tensor]:
    endless = torch.full_like(observation.darkest, math.inf)
    if value_range is not None:
        low, high = value_range
        require(low < high, f"value_range must be (low, high) with low < high, got {value_range}.")
        return torch.full_like(endless, low), torch.full_like(endless, high)
    is_light = observation.darkest >= -_NOISE_TAIL * noise
    is_unit = is_light & (observation.brightest <= 1 + (_NOISE_TAIL * noise).clamp(1e-5, 0.5))
    return (-endless).masked_fill(is_light, 0), endless.masked_fill(is_unit, 1)
