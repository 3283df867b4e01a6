"""The interface through which the engine gets cuts and projections from a set during a run."""

import copy
from collections.abc import Container
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchfej.core.tensors import Map, is_traced, to_device
from torchfej.sets.space import Point, Space

Members = list[list[int]] | Tensor
"""Indices of the member sets to apply: a row for each image, or one row for the whole batch.

Only a cutter that names its ``per_image`` tensors is ever given a tensor.
"""
Findings = tuple[Tensor, ...]


class Cuts(NamedTuple):
    """Half-spaces ``{z : <x - z, normal> >= excess}`` that contain the sets.

    ``x`` is the current point, which lies outside a cut if ``excess > 0``.
    A cutter may give a negative ``violation`` inside its set.
    """

    normals: Tensor
    excess: Tensor
    violation: Tensor


class Moves(NamedTuple):
    """``T x - x = size * direction`` for the operators ``T`` of some members."""

    directions: Tensor  # (B, members, D), or with `places` only their entries there
    sizes: Tensor | None  # (B, members, 1), or None for 1
    excess: Tensor  # likewise shaped. A move's squared length is size * excess.
    places: Tensor | None = None

    @classmethod
    def of(cls, moves: Tensor) -> "Moves":
        return cls(moves, None, squared_lengths(moves))

    @property
    def squares(self) -> Tensor:
        return self.excess if self.sizes is None else self.sizes * self.excess


def squared_lengths(vectors: Tensor) -> Tensor:
    """``(B, K, 1)``. It reads each vector once, and writes no product."""
    return torch.linalg.vector_norm(vectors, dim=2, keepdim=True).square()


def quotient(top: Tensor, bottom: Tensor, default: float = 0) -> Tensor:
    """``top / bottom``, and ``default`` where ``bottom`` is zero."""
    if not is_traced(top, bottom):
        return (top / bottom).nan_to_num_(default, default, default)
    is_zero = bottom == 0
    return (top / bottom.masked_fill(is_zero, 1)).masked_fill(is_zero, default)


def as_index(members: Members, like: Tensor) -> Tensor:
    return members if isinstance(members, Tensor) else to_device(members, like.device, torch.long)


class Cutter:
    """One or more sets with their data prepared for a given batch. It lives for one run."""

    space: Space  # the coordinates of the vectors that it returns
    member_space: Space | None = None  # those of its `moves`, if they differ
    count = 1  # how many sets it stands for
    members = 1  # how many constraints each of them holds: more in a family such as `Slabs`
    is_endless = False  # an infinite family is drawn as often as a single set
    is_affine = False  # whether it fixes some coordinates, so that a run can stay inside it
    free: Tensor  # if so, (B or 1, 1, D) with 0 at those coordinates and 1 at the others
    target: Tensor  # likewise shaped, with their values and 0 at the others
    # The names of its tensors whose first dimension is the batch, or 1. A cutter that names any
    # holds all its data in them, and calls no set.
    per_image: tuple[str, ...] = ()

    @property
    def cut_count(self) -> int:
        return self.count

    def cuts(self, point: Point, seed: int) -> Cuts:
        """Normals ``(B, cut_count, D)``, with an excess and a violation for each."""
        raise NotImplementedError

    def cut_at(self, x: Tensor) -> Cuts:
        """The first of `cuts`, for images in place of vectors."""
        point = Point(self.space.encode(x[:, None]), self.space)
        normals, excess, violation = self.cuts(point, 0)
        return Cuts(self.space.decode(normals)[:, 0], excess[:, 0], violation[:, 0])

    def examine(self, point: Point, seed: int) -> tuple[Tensor, Findings]:
        """The violations of `cuts`, and the findings from which `cuts_from` gets the rest."""
        normals, excess, violation = self.cuts(point, seed)
        return violation, (normals, excess)

    def cuts_from(self, findings: Findings, free: Tensor | None, is_early: bool) -> Findings:
        """The normals and their excess, for a run that moves only the ``free`` coordinates.

        Early in a run, cuts that are deeper but costlier pay.
        """
        return findings

    def moves(self, point: Point, members: Members) -> Moves:
        """A move for each chosen member. A cutter that has only one member gives it once.

        Members are numbered consecutively across all the sets of this cutter.
        """
        raise NotImplementedError

    def nonzero_moves(self, point: Point, members: list[int]) -> Moves:
        """`moves` for members that the batch shares. Those that are zero may be left out."""
        return self.moves(point, [members])

    def projector_within(self, affine: "Cutter") -> Map | None:
        """The map to the nearest image of both its one set and ``affine``, if that is cheap."""
        return None

    def joins(self, other: "Cutter") -> bool:
        """Whether ``stack`` can evaluate the two at once."""
        return False

    def stack(self, group: list[Self], shared: Container[str] = ()) -> Self:
        """One cutter for a group that begins with this one.

        Dimension 1 of its tensors runs over the sets, except in those named as ``shared``.
        """
        stacked = copy.copy(self)
        stacked.count = len(group)
        for name in self.per_image:
            if name not in shared:
                parts = torch.broadcast_tensors(*(getattr(cutter, name) for cutter in group))
                setattr(stacked, name, torch.cat(parts, 1))
        return stacked

    def take(self, keep: Tensor) -> Self:
        """This cutter restricted to the images ``keep`` of the batch."""
        narrowed = copy.copy(self)
        for name in self.per_image:
            data = getattr(self, name)
            if data.shape[0] != 1:
                setattr(narrowed, name, data.index_select(0, keep))
        return narrowed
