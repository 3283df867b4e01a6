"""Relaxations: how far past, or short of, its target a step goes."""

import bisect
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from torchfej.core.tensors import require

_QUADRATURE_POINTS = 4096
# An end of a range may be approached, as by uniform(0, 2), but has at most this probability.
_NEVER = 1e-9


@dataclass(frozen=True)
class RandomRelaxation:
    """A relaxation drawn anew at each step, independently of everything else.

    Single draws may exceed 2, provided that ``E[lambda (2 - lambda)] > 0``: the paper's *super
    relaxation*. Build one with `uniform`, `choice` or `from_quantile`.

    Attributes:
        quantile: Turns a uniform number in [0, 1] into a draw.
        mean: ``E[lambda]``.
        mean_square: ``E[lambda^2]``.

    Example:
        >>> round(RandomRelaxation.choice([1.5, 2.3]).margin, 2)
        0.03
    """

    quantile: Callable[[float], float]
    mean: float
    mean_square: float

    @classmethod
    def uniform(cls, low: float, high: float) -> "RandomRelaxation":
        """Uniform between ``low`` and ``high``."""
        require(low <= high, f"A uniform relaxation needs low <= high, got {low} and {high}.")
        mean_square = (low**2 + low * high + high**2) / 3
        return cls(partial(_between, low, high), (low + high) / 2, mean_square)

    @classmethod
    def choice(
        cls, values: Sequence[float], probabilities: Sequence[float] | None = None
    ) -> "RandomRelaxation":
        """One of ``values``, with equal odds unless ``probabilities`` are given."""
        odds = [1.0] * len(values) if probabilities is None else probabilities
        require(
            len(odds) == len(values) > 0 and min(odds) > 0,
            "A choice of relaxations needs some values, and a positive probability for each.",
        )
        pairs = sorted((value, odd / sum(odds)) for value, odd in zip(values, odds, strict=True))
        edges = tuple(itertools.accumulate(chance for _, chance in pairs[:-1]))
        mean, mean_square = (sum(chance * value**p for value, chance in pairs) for p in (1, 2))
        return cls(partial(_pick, tuple(sorted(values)), edges), mean, mean_square)

    @classmethod
    def from_quantile(cls, quantile: Callable[[float], float]) -> "RandomRelaxation":
        """Any bounded distribution, by its inverse distribution function."""
        points = [quantile((i + 0.5) / _QUADRATURE_POINTS) for i in range(_QUADRATURE_POINTS)]
        mean, mean_square = (sum(value**p for value in points) / len(points) for p in (1, 2))
        return cls(quantile, mean, mean_square)

    @property
    def margin(self) -> float:
        """``E[lambda (2 - lambda)]``, which must be positive."""
        return 2 * self.mean - self.mean_square


Relaxation = float | RandomRelaxation | Callable[[int, Tensor], float]


def _between(low: float, high: float, chance: float) -> float:
    return low + (high - low) * chance


def _pick(values: Sequence[float], edges: Sequence[float], chance: float) -> float:
    return values[bisect.bisect(edges, chance)]


class Relaxer:
    """A relaxation that has been checked against a theorem's range, ``]0, limit[``.

    With ``allow_super``, a random one may leave the range if its margin is positive.
    """

    def __init__(self, relaxation: Relaxation, limit: float = 2, allow_super: bool = False) -> None:
        self.relaxation, self.limit = relaxation, limit
        if isinstance(relaxation, RandomRelaxation):
            self._check_random(relaxation, allow_super)
        elif isinstance(relaxation, Sequence):
            raise TypeError(
                f"The relaxation must be a number, a function or a RandomRelaxation, got "
                f"{relaxation!r}. Use RandomRelaxation.choice or RandomRelaxation.uniform."
            )
        elif not callable(relaxation):
            self._check(relaxation)

    def draw(
        self, uniforms: list[list[float]], iteration: int, image: Callable[[], Tensor]
    ) -> tuple[float, ...]:
        """One value for the batch or, if random, one from the end of each row of ``uniforms``."""
        if isinstance(self.relaxation, RandomRelaxation):
            return tuple(self.relaxation.quantile(row[-1]) for row in uniforms)
        if callable(self.relaxation):
            return (self._check(float(self.relaxation(iteration, image()))),)
        return (float(self.relaxation),)

    def _check_random(self, law: RandomRelaxation, allow_super: bool) -> None:
        try:
            low, high = law.quantile(0.0), law.quantile(1.0)
        except (ArithmeticError, ValueError):  # as the quantile of an unbounded law does
            low, high = -math.inf, math.inf
        is_positive = low >= 0 and law.quantile(_NEVER) > 0
        if allow_super:
            require(
                is_positive and low <= high < math.inf and law.margin > 1e-12,
                "A random relaxation must be positive and bounded, with E[lambda (2 - lambda)] "
                f"> 0. This one spans [{low:g}, {high:g}] and has {law.margin:.3g}: "
                "make extreme values rarer.",
            )
        else:
            require(
                is_positive and high <= self.limit and law.quantile(1 - _NEVER) < self.limit,
                f"The relaxation must lie in ]0, {self.limit:g}[ for this method, but this one "
                f"spans [{low:g}, {high:g}].",
            )

    def _check(self, value: float) -> float:
        require(
            0 < value < self.limit,
            f"The relaxation must lie in ]0, {self.limit:g}[ for this method, got {value:g}.",
        )
        return value
