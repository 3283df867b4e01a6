"""Noise models, and the radius of the ball that such noise stays in."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist

from torch import Tensor

from torchfej.operators.curves import Curve
from torchfej.operators.tensors import require


@dataclass(frozen=True)
class NoiseModel:
    """Gaussian noise of one level on ``curve(light)``. A new kind of noise is a new `Curve`.

    Attributes:
        level: The standard deviation on the curve: one for each image, or for each sample.
        curve: The variance-stabilising transform.
        chroma: If given, how many times as noisy the differences between channels are.
    """

    level: Tensor
    curve: Curve = field(default_factory=Curve)
    chroma: Tensor | None = None


def noise_radius(
    count: int,
    *,
    sigma: float | None = None,
    uniform: tuple[float, float] | None = None,
    confidence: float = 0.95,
) -> float:
    """The norm that ``count`` independent noise values ``u`` stay under, at a given confidence.

    Its square is ``count E u^2 + z sqrt(count Var u^2)``, with ``z`` the two-sided normal
    quantile: 1.96 at 0.95, as in the paper. Only the upper side matters, so the true image lies
    in the ball with probability ``(1 + confidence) / 2``, for large ``count``.

    Args:
        count: The number of values in one observation, all channels included.
        sigma: The standard deviation of centred Gaussian noise.
        uniform: The ends of the interval of uniform noise. Give this or ``sigma``.
        confidence: Between 0 and 1. A higher one gives a wider ball and a softer image.

    Example:
        >>> round(noise_radius(256 * 256, uniform=(0, 5)), 1)
        741.5
    """
    require(0 < confidence < 1, f"confidence must lie between 0 and 1, got {confidence}.")
    require(count > 0, f"count must be the positive number of observed values, got {count}.")
    if sigma is not None and uniform is None:
        require(0 <= sigma < math.inf, f"sigma must be finite and not negative, got {sigma}.")
        second, fourth = sigma**2, 3 * sigma**4
    elif uniform is not None and sigma is None:
        low, high = uniform
        require(
            -math.inf < low < high < math.inf,
            f"uniform must be a finite (low, high) with low < high, got {uniform}.",
        )
        second, fourth = ((high**p - low**p) / (p * (high - low)) for p in (3, 5))
    else:
        raise ValueError("Give one noise model: sigma=... or uniform=(low, high).")
    quantile = NormalDist().inv_cdf((1 + confidence) / 2)
    return math.sqrt(count * second + quantile * math.sqrt(count * max(0, fourth - second**2)))


def unit_radius(count: Tensor, confidence: float, mean_square: float = 1.0) -> Tensor:
    """`noise_radius` for Gaussian noise of level one, with counts that are on the device."""
    chance = noise_radius(1, sigma=1, confidence=confidence) ** 2 - 1
    return (mean_square * count + chance * count.sqrt()).sqrt()
