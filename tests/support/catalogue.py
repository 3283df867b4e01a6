"""Every set, beside an independent description of it. A new set is one line in SETS.

``build(s)`` is the set for data multiplied by ``s``. At ``s = 1`` a flattened image ``z`` lies in
it if ``at_most_zero(z) <= 0`` and ``zero(z) == 0``. `INSIDE` lies in all of them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

import torchfej as fej
from tests.support.tensors import blur_matrix, dense, randn

SHAPE = (1, 3, 4)
INSIDE = 0.3 * randn(*SHAPE, seed=5)
KERNEL, NORMAL, KNOWN = randn(2, 3, seed=6), randn(*SHAPE, seed=7), randn(3, 4, seed=8) > 0
LOW_FREQUENCIES = torch.tensor([[1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 0]]).bool()
inside, normal = INSIDE.numpy().ravel(), NORMAL.numpy().ravel()
SKEW = randn(12, 12, seed=9).triu() - randn(12, 12, seed=9).triu().T
_FLATTEN = torch.eye(12) - torch.outer(INSIDE.flatten(), INSIDE.flatten()) / INSIDE.square().sum()
MONOTONE = _FLATTEN @ (torch.eye(12) + SKEW) @ _FLATTEN
BLUR = blur_matrix(KERNEL, SHAPE, "periodic").numpy()
LOWER = (fej.Blur(KERNEL)(INSIDE) - 0.1).masked_fill(NORMAL > 1, -torch.inf)
UPPER = fej.Blur(KERNEL)(INSIDE).masked_fill(NORMAL > 0.5, torch.inf)
ENDS = LOWER.numpy().ravel(), UPPER.numpy().ravel()
COUNTS = fej.Blur(KERNEL.abs())(INSIDE) + 3


class Case(NamedTuple):
    build: Callable
    at_most_zero: Callable | None = None
    zero: Callable | None = None
    is_projector: bool = True


class Nonnegative(fej.ConvexSet):
    """A user's own set: the images above INSIDE - 0.2."""

    def __init__(self, scale):
        super().__init__()
        self.register_buffer("floor", scale * (INSIDE - 0.2))

    def forward(self, x):
        return x.maximum(self.floor.to(x.dtype))


def measured(kind, boundary, **options):
    blur, matrix = partial(fej.Blur, KERNEL, boundary), blur_matrix(KERNEL, SHAPE, boundary).numpy()
    order = 2 if kind is fej.ResidualBall else np.inf
    return Case(
        lambda s: kind(blur(), s * blur()(INSIDE), 0.5 * s, **options),
        lambda z: np.linalg.norm(matrix @ (z - inside), order) - 0.5,
        is_projector=bool(options),
    )


def fourier_rows():
    rows = dense(lambda x: np.fft.fft2(x)[:, LOW_FREQUENCIES], SHAPE).numpy()
    rows = np.concatenate([rows.real, rows.imag])
    return rows[np.abs(rows).sum(1) > 1e-9]


def total_variation(z):
    z = z.reshape(3, 4)
    return np.hypot(np.diff(z, axis=0, append=z[-1:]), np.diff(z, axis=1, append=z[:, -1:])).sum()


def anscombe_distance(z):
    light = blur_matrix(KERNEL.abs(), SHAPE, "periodic").numpy() @ z, COUNTS.numpy().ravel() - 3
    dark = 3 / 8 + (0.2 / 0.002) ** 2  # in photons; under no light the root goes on as a line
    model, data = (
        2 * np.sqrt(dark + photons.clip(0)) + photons.clip(max=0) / dark**0.5
        for photons in np.divide(light, 0.002)
    )
    return np.linalg.norm(model - data)


def largest_above(level, x):
    return x.flatten(1).amax(1) - level


def towards(level, x, step):
    """The proximity operator of half the squared distance to {x <= level}."""
    return x - (x - level).relu() * step / (1 + step)


def a_bound(scale, generator):
    sign = 1.0 if torch.rand((), generator=generator) < 0.5 else -1.0
    return fej.HalfSpace(sign * NORMAL, 3 * scale)


SETS = {
    "box": Case(lambda s: fej.Box(-s, s), lambda z: np.r_[z - 1, -1 - z]),
    "half-open box": Case(lambda s: fej.Box(high=s * (INSIDE + 0.1)), lambda z: z - inside - 0.1),
    "ball": measured(fej.ResidualBall, "periodic"),
    "exact ball": measured(fej.ResidualBall, "periodic", exact=True),
    "valid ball": measured(fej.ResidualBall, "valid"),
    "interval ball": Case(
        lambda s: fej.IntervalBall(fej.Blur(KERNEL), s * LOWER, s * UPPER, 0.5 * s),
        lambda z: np.linalg.norm(BLUR @ z - (BLUR @ z).clip(*ENDS)) - 0.5,
        is_projector=False,
    ),
    "photon counts": Case(
        lambda s: fej.PhotonCounts(
            fej.Blur(KERNEL.abs()), s * COUNTS, gain=0.002 * s, offset=3 * s, read_noise=0.2 * s
        ),
        lambda z: anscombe_distance(z) - (1.035 * 12 + 1.959964 * 24**0.5) ** 0.5,
        is_projector=False,
    ),
    "slabs": measured(fej.Slabs, "periodic"),
    "reflect slabs": measured(fej.Slabs, "reflect"),
    "frequencies": Case(
        lambda s: fej.KnownFrequencies(torch.fft.fft2(s * INSIDE), LOW_FREQUENCIES),
        zero=lambda z, rows=fourier_rows(): rows @ (z - inside),  # noqa: B008
    ),
    "pixels": Case(
        lambda s: fej.KnownPixels(s * INSIDE, KNOWN), zero=lambda z: (z - inside)[KNOWN.flatten()]
    ),
    "half-space": Case(
        lambda s: fej.HalfSpace(NORMAL, s * (normal @ inside)), lambda z: normal @ (z - inside)
    ),
    "hyperplane": Case(
        lambda s: fej.Hyperplane(NORMAL, s * (normal @ inside)),
        zero=lambda z: normal @ (z - inside),
    ),
    "flux": Case(lambda s: fej.TotalFlux(s * inside.sum()), zero=lambda z: (z - inside).sum()),
    "Euclidean ball": Case(
        lambda s: fej.EuclideanBall(s, s * INSIDE), lambda z: np.linalg.norm(z - inside) - 1
    ),
    "l1 ball": Case(
        lambda s: fej.L1Ball(2 * s, s * INSIDE),
        lambda z: np.abs(z - inside).sum() - 2,
        is_projector=False,  # it is one, but too sharp for SLSQP: see test_norm_balls.py
    ),
    "total variation": Case(
        lambda s: fej.TotalVariationBall(8 * s), lambda z: total_variation(z) - 8, None, False
    ),
    "level set": Case(
        lambda s: fej.LevelSet(partial(largest_above, s)), lambda z: z - 1, None, False
    ),
    "prox": Case(
        lambda s: fej.ProximityOperator(partial(towards, s), 2.0), lambda z: z - 1, None, False
    ),
    "resolvent": Case(lambda s: fej.Resolvent(MONOTONE), None, MONOTONE.numpy().__matmul__, False),
    "sampled": Case(
        lambda s: fej.SampledFamily(partial(a_bound, s), 8),
        lambda z: abs(normal @ z) - 3,
        None,
        False,
    ),
    "user's own": Case(Nonnegative, lambda z: inside - 0.2 - z),
}


def outside(count=3, dtype=torch.float64):
    """A batch whose first image lies in none of the sets."""
    x = 2 * randn(count, *SHAPE, seed=11)
    return (x * (x[0] * NORMAL).sum().sign() + NORMAL).to(dtype)


def excess(case, x):
    """How far the worst image breaks the independent description."""
    rows = x.detach().double().flatten(1).numpy()
    above = [np.max(case.at_most_zero(z)) for z in rows] if case.at_most_zero else []
    return max(above + ([np.abs(case.zero(z)).max() for z in rows] if case.zero else []))
