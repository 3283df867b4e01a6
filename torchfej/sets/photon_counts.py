"""The images that explain an observation whose noise grows with the signal."""

import math
from typing import Any

import torch
from torch import Tensor

from torchfej.core.curves import SquareRoot
from torchfej.core.tensors import fit, flat, per_image, require, spread, store
from torchfej.sets.interval_ball import IntervalBall
from torchfej.sets.noise import noise_radius, unit_radius

_ANSCOMBE_SHIFT = 3 / 8
# After the Anscombe transform, the noise's mean square is 1 at high counts. This bounds its peak,
# which is at low counts.
LARGEST_MEAN_SQUARE = 1.035


class PhotonCounts(IntervalBall):
    """The images that explain photon counts, up to their Poisson noise.

    The model is ``counts = gain * Poisson(operator(x) / gain) + offset + read noise``.
    So ``x`` is in the units of the counts, less the offset. Both sides are compared after the
    Anscombe transform, a square root that makes the noise variance constant. The violation is
    their distance's excess over the distance that the noise allows, relative to the latter.

    Args:
        operator: As for `ResidualBall`. It maps intensities to intensities: no negative weights.
        counts: Shaped like the operator's output, with or without the batch. NaN is unobserved.
        gain: Counts for each detected photon. Like the next three, one number or one per image.
        offset: The count without light.
        read_noise: The standard deviation of the counts without light.
        saturation: A count from here up says only "at least this bright".
        confidence: As for `noise_radius`. Below a few photons per pixel the set is conservative.

    Example:
        >>> counts = PhotonCounts(lambda x: x, torch.full((1, 50), 100.0))
        >>> counts.violation(torch.tensor([[108.0], [130.0]]).expand(2, 50)).round(decimals=1)
        tensor([0.0000, 1.3000])
    """

    origin: Tensor
    knee: Tensor

    def __init__(
        self,
        operator: Any,
        counts: Tensor,
        *,
        gain: Tensor | float = 1.0,
        offset: Tensor | float = 0.0,
        read_noise: Tensor | float = 0.0,
        saturation: Tensor | float = math.inf,
        confidence: float = 0.95,
    ) -> None:
        counts = torch.as_tensor(counts)
        require(not counts.is_complex(), "The counts are complex. Give real ones.")
        counts = counts if counts.dtype == torch.float64 else counts.float()
        gain, offset, read_noise, saturation = (
            _for_each_image(value, counts) for value in (gain, offset, read_noise, saturation)
        )
        require((gain > 0) & gain.isfinite(), "gain must be a positive number.")
        require((read_noise >= 0) & read_noise.isfinite(), "read_noise must be finite and >= 0.")
        require(
            offset.isfinite() & (saturation > offset), "offset must be finite, under saturation."
        )
        noise_radius(1, sigma=1, confidence=confidence)  # refuses a bad confidence
        is_lost, light = ~counts.isfinite(), counts.minimum(saturation) - offset
        lower = light.masked_fill(is_lost, -math.inf)
        upper = light.masked_fill(is_lost | (counts >= saturation), math.inf)
        origin = -(read_noise.square() / gain + _ANSCOMBE_SHIFT * gain)
        super().__init__(operator, lower, upper, gain.flatten().sqrt() / 2)
        store(self, "origin", origin.flatten())
        store(self, "knee", -origin.flatten())  # below the dark level only read noise is left
        self.confidence = confidence

    def _curve(self, predicted: Tensor) -> SquareRoot:
        # The set is convex on this scale, since (sqrt(m) - a)^2 is convex in m.
        origin, knee = (per_image(each, predicted, "gain") for each in (self.origin, self.knee))
        return SquareRoot(origin, knee)

    def _radius(self, predicted: Tensor) -> Tensor:
        """Scale the stored radius, which is for one sample, to an image's observed samples.

        Their number needs the prediction's shape, since the counts may lack a batch dimension.
        """
        lower = fit(self.lower, predicted, "counts").expand(-1, *predicted.shape[1:])
        count = flat(lower.isfinite()).sum(1).to(predicted.dtype)
        return super()._radius(predicted) * unit_radius(count, self.confidence, LARGEST_MEAN_SQUARE)


def _for_each_image(value: Tensor | float, counts: Tensor) -> Tensor:
    value = torch.as_tensor(value, dtype=counts.dtype).to(counts.device)
    require(
        value.numel() in (1, len(counts) if counts.ndim else 1),
        f"Got {value.numel()} values for counts of shape {tuple(counts.shape)}. "
        "Give one number, or one for each image.",
    )
    return spread(value, counts)
