"""Design a low-pass filter whose response is bounded at every real frequency of two bands.

Each frequency gives one set, so there are infinitely many. The solver only needs to draw them.
"""

import math

import torch
from torch import Tensor

import torchfej as fej

COEFFICIENTS = 12  # of a symmetric filter with 23 taps
PASS_EDGE, STOP_EDGE = 0.3 * math.pi, 0.5 * math.pi
RIPPLE = 0.03
# A check sees only a sample of frequencies, so the design aims below the bound.
AIM = 0.8 * RIPPLE


def cosines(frequencies: Tensor) -> Tensor:
    """A column for each frequency: ``coefficients @ cosines`` is the filter's response."""
    return torch.cos(torch.arange(COEFFICIENTS)[:, None] * frequencies)


def band(low: float, high: float, gain: float) -> fej.SampledFamily:
    """The filters whose response is within the ripple of ``gain`` from ``low`` to ``high``."""

    def bound_at_a_random_frequency(generator: torch.Generator) -> fej.ConvexSet:
        column = cosines(low + (high - low) * torch.rand(1, generator=generator))
        response = (lambda x: x @ column, lambda y: y @ column.T)  # and its adjoint
        return fej.Slabs(response, torch.tensor([gain]), AIM)

    return fej.SampledFamily(bound_at_a_random_frequency)


def design() -> fej.Result:
    sets = [band(0, PASS_EDGE, gain=1.0), band(STOP_EDGE, math.pi, gain=0.0)]
    return fej.solve(sets, torch.zeros(1, COEFFICIENTS), relaxation=1.5)


if __name__ == "__main__":
    result = design()
    print(f"{result.status[0].value} after {int(result.iterations)} steps")
    for name, edges, gain in (("pass", (0, PASS_EDGE), 1), ("stop", (STOP_EDGE, math.pi), 0)):
        worst = (result.x @ cosines(torch.linspace(*edges, 10_000)) - gain).abs().max()
        print(f"{name} band: worst error {worst:.4f} on a fine grid, for a bound of {RIPPLE}")
