"""Bounds on a norm of the image."""

import torch
from torch import Tensor

from torchfej.operators.blur import Blur
from torchfej.operators.differences import Differences
from torchfej.operators.tensors import (
    fit,
    flat,
    in_full_precision,
    norm,
    per_image,
    ratio,
    require,
    root,
    spread,
    store,
)
from torchfej.sets.base import CutSet, relative
from torchfej.sets.cutter import Cuts
from torchfej.sets.likelihood import Measurement
from torchfej.sets.noise import NoiseModel


class _NormBall(CutSet):
    radius: Tensor
    center: Tensor

    def __init__(self, radius: Tensor | float, center: Tensor | float = 0.0) -> None:
        super().__init__()
        store(self, "radius", radius)
        store(self, "center", center)
        require((self.radius >= 0) & self.radius.isfinite(), "radius must be finite and >= 0.")

    def _offset_and_radius(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return x - fit(self.center, x, "center"), per_image(self.radius, x, "radius")

    def farthest_from(self, x: Tensor) -> Tensor:
        offset, radius = self._offset_and_radius(x)
        return (norm(offset) + radius).square()


class EuclideanBall(_NormBall):
    """The images with ``|x - center| <= radius``. The violation is relative to the radius.

    Args:
        radius: One number, or one for each image.
        center: It broadcasts against the batch.

    Example:
        >>> EuclideanBall(1.0)(torch.tensor([[3.0, 4.0]]))
        tensor([[0.6000, 0.8000]])
    """

    def cut_at(self, x: Tensor) -> Cuts:
        offset, radius = self._offset_and_radius(x)
        length = norm(offset)
        excess = length - radius
        return Cuts(offset, excess * length, relative(excess, radius, lambda: norm(x)))

    def as_measurement(self, x: Tensor) -> Measurement | None:
        if self.center.numel() <= len(x):  # around a constant it is a bound, not a noisy image
            return None
        center = fit(self.center, x, "center").expand_as(x)
        noise = per_image(self.radius, x, "radius") / x.shape[1:].numel() ** 0.5
        return Measurement(Blur(x.new_ones(1)), center, center, NoiseModel(spread(noise, x)))


class L1Ball(_NormBall):
    """The images with ``sum |x - center| <= radius``, for sparse ones.

    The arguments and the violation are those of `EuclideanBall`.

    Example:
        >>> L1Ball(2.0)(torch.tensor([[3.0, -0.5]]))
        tensor([[2., 0.]])
    """

    def cut_at(self, x: Tensor) -> Cuts:
        offset, radius = self._offset_and_radius(x)
        sizes = flat(offset).abs()
        ranks = torch.arange(1, sizes.shape[1] + 1, device=x.device)
        # Shrinking the k largest by this much lands on the ball; the right k needs the most.
        shrinkage = (sizes.sort(descending=True).values.cumsum(1) - radius[:, None]) / ranks
        threshold = spread(shrinkage.amax(1).relu(), x)
        normal = offset.clamp(-threshold, threshold)
        violation = relative(sizes.sum(1) - radius, radius, lambda: flat(x).abs().sum(1))
        return Cuts(normal, flat(normal).square().sum(1), violation)


class TotalVariationBall(CutSet):
    """The images whose total variation is at most ``radius``, by the subgradient projector.

    The total variation sums, over pixels, the length of the vector of forward differences in
    all directions and channels. The violation is relative to the radius.

    Args:
        radius: One number, or one for each image.
        dims: 1 for signals, 2 for images, 3 for stacks.

    Example:
        >>> TotalVariationBall.measure(torch.tensor([[0.0, 2.0, 1.0]]), dims=1)
        tensor([3.])
    """

    radius: Tensor

    def __init__(self, radius: Tensor | float, *, dims: int = 2) -> None:
        super().__init__()
        self.differences = Differences(dims=dims)
        store(self, "radius", radius)
        require((self.radius >= 0) & self.radius.isfinite(), "radius must be finite and >= 0.")

    @classmethod
    @in_full_precision
    def measure(cls, x: Tensor, *, dims: int = 2) -> Tensor:
        """The total variation of each image of a batch."""
        return flat(_lengths(Differences(dims=dims)(x), dims)).sum(1)

    def mixed_dims(self) -> int:
        return self.differences.dims

    def cut_at(self, x: Tensor) -> Cuts:
        slopes = self.differences(x)
        lengths = _lengths(slopes, self.differences.dims)
        radius = per_image(self.radius, x, "radius")
        excess = flat(lengths).sum(1) - radius
        violation = relative(excess, radius, lambda: flat(x).abs().sum(1))
        return Cuts(self.differences.adjoint(ratio(slopes, lengths)), excess, violation)


def _lengths(slopes: Tensor, dims: int) -> Tensor:
    return root(slopes.square().sum(tuple(range(1, slopes.ndim - dims)), keepdim=True))
