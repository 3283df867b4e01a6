import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import torchfej as fej
from tests.support.tensors import close, randn


@given(st.lists(st.integers(-9, 9), min_size=1, max_size=8), st.floats(0.1, 30))
def test_the_l1_projection_is_a_soft_threshold_found_by_bisection(values, radius):
    x = torch.tensor([values]).double()

    def beyond(level):
        return float((x.abs() - level).relu().sum()) - radius

    level = optimize.brentq(beyond, 0, 9) if beyond(0) > 0 else 0
    close(fej.L1Ball(radius)(x), x.sign() * (x.abs() - level).relu())


def test_total_variation_joins_directions_and_channels():
    x = torch.tensor([[[[0.0, 1.0], [2.0, 1.0]], [[0.0, 2.0], [0.0, 2.0]]]])
    close(fej.TotalVariationBall.measure(x), [3 + 5**0.5], 1e-6)


def test_total_variation_steps_along_its_autograd_subgradient():
    x = randn(2, 3, 4, 5)
    by_autograd = fej.LevelSet(lambda x: fej.TotalVariationBall.measure(x) - 5)
    close(fej.TotalVariationBall(5.0)(x), by_autograd(x))


@pytest.mark.parametrize("kind", [fej.EuclideanBall, fej.L1Ball])
def test_each_image_may_have_its_own_radius_even_zero(kind):
    close(kind(torch.tensor([0.0, 1.0, 5.0]))(torch.full((3, 1), 2.0)), [[0], [1], [2]], 1e-6)
