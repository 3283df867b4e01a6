import math
import re
from statistics import NormalDist

import pytest
import torch

import torchfej as fej

Random = fej.RandomRelaxation
BOX, X0, BLOCKS = fej.Box(0, 1), torch.full((2, 4), 3.0), {"method": "extrapolated"}


class Shrinking(fej.ConvexSet):
    def forward(self, x):
        return x[:, :1]


def never(progress):
    assert progress.iteration == 0, "a step was taken"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"relaxation": 2.0}, "]0, 2["),
        ({"relaxation": 0}, "]0, 2["),
        ({"relaxation": math.nan}, "]0, 2["),
        ({"relaxation": lambda n, x: 2.5}, "]0, 2["),
        ({"relaxation": (1.5, 2.3)}, "RandomRelaxation.choice"),
        ({"relaxation": Random.uniform(1.7, 2.3)}, "E[lambda (2 - lambda)] > 0"),
        ({"relaxation": Random.choice([2.0]), **BLOCKS}, "E[lambda (2 - lambda)] > 0"),
        ({"relaxation": Random.choice([0.0, 1.0])}, "positive"),
        ({"relaxation": Random.uniform(-0.1, 1.0)}, "positive"),
        ({"relaxation": Random.from_quantile(NormalDist(1, 0.1).inv_cdf)}, "bounded"),
        ({"relaxation": Random.choice([1.5, 2.3]), "method": "error_tolerant"}, "]0, 2["),
        ({"relaxation": Random.choice([1.0, 2.0]), "method": "error_tolerant"}, "]0, 2["),
        ({"method": "paper"}, "'extrapolated'"),
        ({"block_size": 2}, 'pass method="extrapolated"'),
        ({"block_size": 0, **BLOCKS}, "at least 1"),
        ({"block_size": 2.5, **BLOCKS}, "whole number"),
        ({"probabilities": [0.0], **BLOCKS}, "positive number for each"),
        ({"probabilities": [1, 1], **BLOCKS}, "each of the 1 sets"),
        ({"weights": [1, 0], "block_size": 2, **BLOCKS}, "2 positive numbers"),
        ({"errors": lambda n, x: x, **BLOCKS}, 'method="error_tolerant"'),
        ({"errors": lambda n, x: torch.ones(3), "method": "error_tolerant"}, "does not fit"),
        ({"seed": [1, 2, 3]}, "3 seeds for a batch of 2"),
        ({"tol": -1}, "tol"),
        ({"max_iter": -1}, "max_iter"),
        ({"check_every": 0}, "check_every"),
    ],
)
def test_a_bad_setting_is_refused_before_the_first_step(settings, message):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        fej.solve([BOX], X0, callback=never, **settings)


@pytest.mark.parametrize("method", ["fast", "extrapolated"])
@pytest.mark.parametrize(
    ("sets", "x0", "message"),
    [
        ([], X0, "no sets"),
        ([BOX, torch.relu], X0, "Set 1"),
        ([BOX], X0[0], "x0[None]"),
        ([BOX], X0.byte(), "floating-point"),
        ([BOX], X0.numpy(), "floating-point"),
        ([BOX, Shrinking()], X0, "must keep the shape"),
        ([BOX, fej.ConvexSet()], X0, "must define forward"),
        ([BOX, fej.HalfSpace(torch.ones(3), 1)], X0, "does not fit"),
        ([BOX, fej.Slabs(fej.Blur(torch.ones(1)), torch.ones(3, 4), 1)], X0, "does not fit"),
        ([BOX, fej.HalfSpace(torch.ones(4), 1).to("meta")], X0, "one device"),
    ],
)
def test_a_bad_problem_is_refused_before_the_first_step(sets, x0, message, method):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=re.escape(message)):
        fej.solve(sets, x0, method=method, callback=never)
