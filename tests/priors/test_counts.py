"""The learned prior where light spans decades: it must neither make light nor lose it."""

import pytest
import torch

import torchfej as fej
from torchfej.core.curves import SquareRoot
from torchfej.priors.problem import Hints, Problem
from torchfej.priors.regime import Regime
from torchfej.sets.interval_ball import NoiseBall
from torchfej.sets.likelihood import Measurement
from torchfej.sets.noise import NoiseModel


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("prior", ["learned", "large"])
@pytest.mark.parametrize(("iterations", "given"), [(2, 3.0), (10, 3.0), (None, 3.5), (10, 2.5)])
def test_a_star_keeps_its_light_after_a_short_start_or_under_a_wrong_psf(prior, iterations, given):
    sky, fluxes = torch.full((64, 64), 100.0), torch.tensor([1e7, 1e5])
    sky[[16, 46], [18, 44]] += fluxes
    light = fej.Blur(fej.gaussian_kernel(3.0))(sky).relu()
    seen = torch.poisson(light, torch.Generator().manual_seed(0))
    x = fej.deblur(seen, fej.gaussian_kernel(given), prior=prior, iterations=iterations, gain=1.0).x
    found = torch.stack([(part - 100).sum() for part in (x[:32, :32], x[32:, 32:])])
    torch.testing.assert_close(found, fluxes, rtol=0.1, atol=0)


def test_a_lamp_that_is_drawn_into_a_point_is_widened_and_keeps_its_light():
    scene, blur = torch.full((1, 1, 32, 32), 0.05), fej.Blur(fej.disk_kernel(3)[None, None])
    scene[..., 16, 16] = 100
    seen, one = blur(scene).clamp_max(1), torch.ones(1)
    noise = NoiseModel(0.01 * one.view(1, 1, 1, 1), SquareRoot(-0.004 * one, 0.002 * one))
    data = Measurement(blur, seen, seen.masked_fill(seen == 1, torch.inf), noise)
    hints = Hints(one, torch.zeros(1, 1, 1, 1), regime=Regime.NIGHT)
    problem = Problem([NoiseBall(data)], seen, 2, hints=hints)
    light = problem.proposal(lambda own: (scene - own.origin).sqrt() / own.contrast).light
    assert light.sum().item() == pytest.approx(scene.sum().item(), rel=1e-4)
    assert (light[0, 0, 15:18, 15:18] > 1).all() and light[0, 0, 16, 20] < 0.06
