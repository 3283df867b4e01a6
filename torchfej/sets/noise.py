"""Noise models, and the radius of the ball that such noise stays in."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import overload

import torch
from torch import Tensor

from torchfej.core.curves import Curve
from torchfej.core.tensors import flat, ratio, require, root

Ends = tuple[float, float]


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


@overload
def noise_radius(
    count: int, *, sigma: float | None = ..., uniform: Ends | None = ..., confidence: float = ...
) -> float: ...
@overload
def noise_radius(
    count: int | Tensor,
    *,
    sigma: float | Tensor | None = ...,
    uniform: Ends | None = ...,
    confidence: float = ...,
) -> float | Tensor: ...
def noise_radius(
    count: int | Tensor,
    *,
    sigma: float | Tensor | None = None,
    uniform: Ends | None = None,
    confidence: float = 0.95,
) -> float | Tensor:
    """The norm that ``count`` independent noise values ``u`` stay under, at a given confidence.

    Its square is ``count E u^2 + z sqrt(count Var u^2)``, with ``z`` the two-sided normal
    quantile: 1.96 at 0.95, as in the paper. Only the upper side matters, so the true image lies
    in the ball with probability ``(1 + confidence) / 2``, for large ``count``.

    Args:
        count: The number of values in one observation, all channels included. A complex value
            counts twice. With a ``(B,)`` tensor here or for ``sigma``, each image gets a radius.
        sigma: The standard deviation of centred Gaussian noise. A ``(B, ...)`` tensor has one for
            each of an image's ``count`` values.
        uniform: The ends of the interval of uniform noise. Give this or ``sigma``.
        confidence: Between 0 and 1. A higher one gives a wider ball and a softer image.

    Example:
        >>> round(noise_radius(256 * 256, uniform=(0, 5)), 1)
        741.5
    """
    require(0 < confidence < 1, f"confidence must lie between 0 and 1, got {confidence}.")
    second: Tensor | float
    scatter: Tensor | float
    if isinstance(count, Tensor):  # a mask may keep nothing of one image
        require(count >= 0, "count must be the number of observed values, which is not negative.")
        count = count.flatten() if count.ndim else count
    else:
        require(count > 0, f"count must be the positive number of observed values, got {count}.")
    if isinstance(sigma, Tensor) and uniform is None:
        require((sigma >= 0) & sigma.isfinite(), "sigma must be finite and not negative.")
        second, scatter = _moments(sigma.to(torch.promote_types(sigma.dtype, torch.float32)))
    elif sigma is not None and uniform is None:
        require(0 <= sigma < math.inf, f"sigma must be finite and not negative, got {sigma}.")
        second, scatter = sigma**2, math.sqrt(2) * sigma**2
    elif uniform is not None and sigma is None:
        low, high = uniform
        require(
            -math.inf < low < high < math.inf,
            f"uniform must be a finite (low, high) with low < high, got {uniform}.",
        )
        second, fourth = ((high**p - low**p) / (p * (high - low)) for p in (3, 5))
        scatter = math.sqrt(max(0, fourth - second**2))
    else:
        raise ValueError("Give one noise model: sigma=... or uniform=(low, high).")
    square = count * second + _quantile((1 + confidence) / 2) * count**0.5 * scatter
    return root(square) if isinstance(square, Tensor) else math.sqrt(square)


def _quantile(share: float) -> float | Tensor:
    if torch.compiler.is_dynamo_compiling():  # which cannot trace Python's own
        return torch.special.ndtri(torch.full((), share, device="cpu"))
    return NormalDist().inv_cdf(share)


def _moments(sigma: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of ``u^2`` over each image's values, and the root of its mean variance."""
    variances = sigma.square()
    if sigma.ndim < 2:
        return variances, math.sqrt(2) * variances
    mean = flat(variances).mean(1)
    shares = ratio(flat(variances), mean[:, None])  # a fourth power could leave float32's range
    return mean, mean * root(2 * shares.square().mean(1))


def unit_radius(count: Tensor, confidence: float, mean_square: float = 1.0) -> Tensor:
    """`noise_radius` for Gaussian noise of level one, with counts that are on the device."""
    chance = noise_radius(1, sigma=1, confidence=confidence) ** 2 - 1
    return (mean_square * count + chance * count.sqrt()).sqrt()
