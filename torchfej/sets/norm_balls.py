"""Bounds on a norm of the image."""

import torch
from torch import Tensor

from torchfej.core.fourier import power
from torchfej.core.tensors import (
    Map,
    as_real,
    dot,
    fit,
    flat,
    in_full_precision,
    norm,
    per_image,
    ratio,
    root,
    spread,
    store,
)
from torchfej.operators.base import LinearOperator
from torchfej.operators.blur import Blur
from torchfej.operators.differences import Differences
from torchfej.sets.base import ConvexSet, CutSet, relative, store_radius
from torchfej.sets.cutter import Cuts
from torchfej.sets.likelihood import Measurement
from torchfej.sets.noise import NoiseModel


class _NormBall(CutSet):
    radius: Tensor
    center: Tensor

    def __init__(self, radius: Tensor | float, center: Tensor | float = 0.0) -> None:
        super().__init__()
        store_radius(self, radius)
        store(self, "center", center)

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

    def projector_for(self, x: Tensor) -> Map:
        center, radius = fit(self.center, x, "center"), per_image(self.radius, x, "radius")

        def project(z: Tensor) -> Tensor:
            length = norm(offset := z - center)
            return z.addcmul(offset, spread(ratio((length - radius).relu(), length), z), value=-1)

        return project

    def cut_at(self, x: Tensor) -> Cuts:
        offset, radius = self._offset_and_radius(x)
        length = norm(offset)
        excess = length - radius
        return Cuts(offset, excess * length, relative(excess, radius, norm(x)))

    def as_measurement(self, x: Tensor) -> Measurement | None:
        if self.center.numel() <= x.shape[0]:  # around a constant it is a bound, not a noisy image
            return None
        center = as_real(fit(self.center, x, "center").to(x.dtype).expand_as(x))
        noise = per_image(self.radius, x, "radius") / center.shape[1:].numel() ** 0.5
        operator = Blur(center.new_ones(1))
        return Measurement(operator, center, center, NoiseModel(spread(noise, center)))


class L1Ball(_NormBall):
    """The images with ``sum |x - center| <= radius``, for sparse ones.

    The arguments and the violation are those of `EuclideanBall`.

    Example:
        >>> L1Ball(2.0)(torch.tensor([[3.0, -0.5]]))
        tensor([[2., 0.]])
    """

    is_projector = True

    def cut_at(self, x: Tensor) -> Cuts:
        offset, radius = self._offset_and_radius(x)
        sizes = offset.abs()
        normal = offset.sgn() * sizes.minimum(_shrinkage(sizes, radius))
        violation = relative(flat(sizes).sum(1) - radius, radius, flat(x).abs().sum(1))
        return Cuts(normal, dot(normal, normal), violation)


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
        store_radius(self, radius)

    @classmethod
    @in_full_precision
    def measure(cls, x: Tensor, *, dims: int = 2) -> Tensor:
        """The total variation of each image of a batch."""
        return flat(slope_lengths(Differences(dims=dims)(x), dims)).sum(1)

    def mixed_dims(self) -> int:
        return self.differences.dims

    def cut_at(self, x: Tensor) -> Cuts:
        slopes = self.differences(x)
        lengths = slope_lengths(slopes, self.differences.dims)
        radius = per_image(self.radius, x, "radius")
        excess = flat(lengths).sum(1) - radius
        violation = relative(excess, radius, flat(x).abs().sum(1))
        return Cuts(self.differences.adjoint(ratio(slopes, lengths)), excess, violation)

    def as_preimage(self, x: Tensor) -> tuple[LinearOperator, ConvexSet]:
        radius, dims = per_image(self.radius, x, "radius"), self.differences.dims
        return self.differences, _SlopesBall(radius, dims, x.is_complex())


class _SlopesBall(ConvexSet):
    """The differences whose lengths sum to at most ``radius``."""

    is_projector = True

    def __init__(self, radius: Tensor, dims: int, is_paired: bool) -> None:
        super().__init__()
        self.radius, self.dims, self.is_paired = radius, dims, is_paired

    def forward(self, slopes: Tensor) -> Tensor:
        lengths = slope_lengths(slopes, self.dims, self.is_paired)
        return slopes * ratio((lengths - _shrinkage(lengths, self.radius)).relu(), lengths)


def slope_lengths(slopes: Tensor, dims: int, is_paired: bool = False) -> Tensor:
    """At each pixel, over directions, channels and, if the last axis holds them, complex parts."""
    squares = power(slopes) if slopes.is_complex() else slopes.square()
    squares = squares.sum(-1, keepdim=True) if is_paired else squares
    return root(squares.sum(tuple(range(1, slopes.ndim - dims - is_paired)), keepdim=True))


def _shrinkage(sizes: Tensor, radius: Tensor) -> Tensor:
    """By how much all sizes must shrink, down to zero, for their sum to be at most ``radius``."""
    ordered = flat(sizes).sort(descending=True).values
    ranks = torch.arange(1, ordered.shape[1] + 1, device=sizes.device)
    # Shrinking the k largest by this much lands on the ball; the right k needs the most.
    return spread(((ordered.cumsum(1) - radius[:, None]) / ranks).amax(1).relu(), sizes)
