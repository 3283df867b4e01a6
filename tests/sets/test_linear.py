import torch

import torchfej as fej
from tests.support.problems import both_methods
from tests.support.tensors import close


@both_methods
def test_a_pixel_that_must_be_zero_is_reached_within_the_tolerance(method):
    plane = fej.Hyperplane(torch.tensor([1.0, 0.0]), 0.0)
    result = fej.solve([plane], torch.ones(1, 2), max_iter=300, **(method | {"relaxation": 1.9}))
    assert result.converged.all()
    close(result.x, [[0, 1]], 1e-5)


def test_each_image_may_have_its_own_flux():
    close(fej.TotalFlux(torch.tensor([4.0, -8.0]))(torch.zeros(2, 2, 2))[:, 0, 0], [1, -2])


def test_rounding_does_not_choose_the_way_along_a_plane():
    x = torch.rand(40, 300, generator=torch.Generator().manual_seed(0))
    single, double = (
        fej.solve([fej.Box(0.2, 0.6), fej.TotalFlux(100.0)], z) for z in (x, x.double())
    )
    assert (single.x - double.x).abs().max() < 1e-4
