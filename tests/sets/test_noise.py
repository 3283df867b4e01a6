import math

import pytest
import torch

import torchfej as fej
from tests.support.tensors import lengths, randn


def test_the_radius_is_the_papers():
    n = 256**2
    xi = n * 25 / 3 + 1.96 * math.sqrt(n * (125 - (25 / 3) ** 2))
    assert fej.noise_radius(n, uniform=(0, 5)) ** 2 == pytest.approx(xi, rel=1e-6)


@pytest.mark.parametrize("confidence", [0.5, 0.95])
def test_noise_stays_inside_as_often_as_promised(confidence):
    sampling_error = 3 * math.sqrt((1 - confidence**2) / 4 / 1000)
    normal = randn(1000, 400)
    uniform = 3 * torch.special.ndtr(normal) - 1
    for noise, model in ((2 * normal, {"sigma": 2}), (uniform, {"uniform": (-1, 2)})):
        inside = lengths(noise) <= fej.noise_radius(400, confidence=confidence, **model)
        assert float(inside.float().mean()) == pytest.approx(
            (1 + confidence) / 2, abs=sampling_error
        )
