"""The base class of all sets, and how the engine runs one that defines only ``forward``."""

import copy
from typing import Self, cast

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.core.storage import Portable
from torchfej.core.tensors import Map, dot, in_full_precision, norm, ratio, require, spread, store
from torchfej.operators.base import LinearOperator
from torchfej.sets.cutter import Cuts, Cutter, Members, Moves
from torchfej.sets.likelihood import Measurement, has_true_adjoint
from torchfej.sets.rows import Rows
from torchfej.sets.space import Point, Space


class ConvexSet(Portable):
    """One thing known about an image: a closed convex set. The first dimension is the batch.

    To add a set, define ``forward``: the projector onto it, or any firmly quasinonexpansive
    operator whose fixed points are the set. Keep data in buffers.

    Example:
        >>> class Symmetric(ConvexSet):
        ...     def forward(self, x):
        ...         return (x + x.flip(-1)) / 2
        >>> Symmetric()(torch.tensor([[0.0, 2.0]]))
        tensor([[1., 1.]])
    """

    is_measured = False
    """Whether it depends on a noise level. A compromise may violate such sets to meet the rest."""

    shapes_detail = True
    """False if it says nothing of any window, as a total does. `deblur`'s prior then ignores it."""

    is_projector = False
    """True if ``forward`` gives the nearest point of the set. `project` is then faster."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if {"forward", "cut_at"} & vars(cls).keys():  # it is another set than its parent
            hooks = {"for_window", "is_projector", "projector_for", "as_preimage"}
            for name in hooks - vars(cls).keys():
                setattr(cls, name, getattr(ConvexSet, name))

    @property
    def is_pixelwise(self) -> bool:
        return type(self).for_window is not ConvexSet.for_window

    def forward(self, x: Tensor) -> Tensor:
        """Move ``x`` towards the set. A point of the set stays where it is."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x), its projector.")

    @in_full_precision
    def violation(self, x: Tensor) -> Tensor:
        """How far each image is outside, relative to the set's own scale: ``(B,)``, 0 inside.

        By default it is ``|forward(x) - x|`` over the larger of ``|x|`` and ``|forward(x)|``.
        """
        return self.cut_at(x).violation

    def apply_to(self, x: Tensor) -> Tensor:
        """``forward(x)``, guarded against a subclass that works in place or in another dtype."""
        moved = self(x.clone())
        if moved.shape != x.shape:
            raise ValueError(
                f"{type(self).__name__} returned shape {tuple(moved.shape)} for a batch of shape "
                f"{tuple(x.shape)}. Its forward must keep the shape."
            )
        return moved.to(x.dtype)

    def cut_at(self, x: Tensor) -> Cuts:
        """A half-space that contains the set, with a normal shaped like ``x``."""
        moved = self.apply_to(x)
        normal = x - moved
        length, scale = norm(normal), norm(x).maximum(norm(moved))
        # A move as small as rounding error has an arbitrary direction, so its cut could exclude
        # points of the set.
        is_real = length > 2 * torch.finfo(x.dtype).eps * scale
        return Cuts(normal * spread(is_real, x), length.square() * is_real, ratio(length, scale))

    def farthest_from(self, x: Tensor) -> Tensor | None:
        """If the set is bounded, a bound on the squared distance from ``x`` to all its points."""
        return None

    def mixed_dims(self) -> int:
        """How many trailing dimensions it treats as spatial, as far as is known."""
        return 0

    def as_measurement(self, x: Tensor) -> Measurement | None:
        """Its noisy data, for a prior's data step. If None, that step projects onto the set."""
        return None

    def for_window(self, x: Tensor, carry: Map) -> "ConvexSet | None":
        """If it constrains each pixel on its own, the same set for a window of batches like ``x``.

        ``carry`` takes its data there, and gives NaN where that data says nothing.
        """
        return None

    def projector_for(self, x: Tensor) -> Map | None:
        """The map to its nearest point, for batches like ``x``, if that is cheap."""
        return self.apply_to if self.is_projector else None

    def as_preimage(self, x: Tensor) -> "tuple[LinearOperator, ConvexSet] | None":
        """If it holds the images whose ``operator(x)`` lies in a simpler set: those two."""
        return None

    def has_sound_cuts(self, x: Tensor) -> bool:
        """False, with a warning, if its operator's adjoint is wrong. Its cuts prove nothing."""
        operator = getattr(self, "operator", None)
        return not isinstance(operator, LinearOperator) or has_true_adjoint(operator, x)

    def make_cutter(self, x: Tensor) -> Cutter:
        """Prepare for a run on batches like ``x``."""
        return PlainCutter(self, x)


class CutSet(ConvexSet):
    """A set that defines ``cut_at``, and whose operator is the projector onto that cut."""

    @in_full_precision
    def forward(self, x: Tensor) -> Tensor:
        normal, excess, _ = self.cut_at(x)
        return project_onto_cut(x, normal, excess)

    def apply_to(self, x: Tensor) -> Tensor:
        return self(x)


class ForRows(ConvexSet):
    """Applies a set, which may hold data for each image of a batch, to some of those images."""

    def __init__(self, constraint: ConvexSet, rows: Rows) -> None:
        super().__init__()
        self.constraint, self.rows = constraint, rows
        self.shapes_detail = constraint.shapes_detail

    def forward(self, x: Tensor) -> Tensor:
        return self.rows.apply(self.constraint.apply_to, x)

    def cut_at(self, x: Tensor) -> Cuts:
        return Cuts(*map(self.rows.narrow, self.constraint.cut_at(self.rows.widen(x))))


def project_onto_cut(x: Tensor, normal: Tensor, excess: Tensor) -> Tensor:
    return x - spread(ratio(excess.relu(), dot(normal, normal)), x) * normal


def relative(excess: Tensor, scale: Tensor, fallback: Tensor) -> Tensor:
    """The violation ``max(excess, 0) / scale``. Where the scale is zero, ``fallback`` is used."""
    return excess.relu() / F.threshold(scale.where(scale > 0, fallback), 0, 1)


def store_radius(ball: ConvexSet, radius: Tensor | float) -> None:
    store(ball, "radius", radius)
    radius = cast(Tensor, ball.radius)
    require((radius >= 0) & radius.isfinite(), "radius must be finite and >= 0.")


class PlainCutter(Cutter):
    """The default cutter: it calls the set's own methods on the whole batch, in pixel space."""

    def __init__(self, constraint: ConvexSet, x: Tensor) -> None:
        self.constraint, self.space, self.rows = constraint, Space(x), Rows(x)

    def cuts(self, point: Point, seed: int) -> Cuts:
        x = self.batch(point)
        cut = self.constraint.cut_at(x)
        if type(self.constraint).violation is not ConvexSet.violation:
            cut = cut._replace(violation=self.constraint.violation(x).to(x.dtype))
        return self.running_part(cut)

    def moves(self, point: Point, members: Members) -> Moves:
        x = self.batch(point)
        return Moves.of(self.vectors(self.constraint.apply_to(x) - x))

    def take(self, keep: Tensor) -> Self:
        narrowed = copy.copy(self)
        narrowed.rows = self.rows.take(keep)
        return narrowed

    def batch(self, point: Point) -> Tensor:
        return self.rows.widen(self.space.decode(point.seen_in(self.space))[:, 0])

    def vectors(self, images: Tensor) -> Tensor:
        return self.space.encode(self.rows.narrow(images)[:, None])

    def running_part(self, cut: Cuts) -> Cuts:
        excess, violation = (self.rows.narrow(values)[:, None] for values in cut[1:])
        return Cuts(self.vectors(cut.normals), excess, violation)
