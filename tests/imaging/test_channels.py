"""Channels are restored jointly only where they show one scene."""

import math

import pytest
import torch

import torchfej as fej
from benchmarks.measuring import psnr
from tests.support.photographs import KERNEL, shot
from torchfej.estimates.colour import shares_edges
from torchfej.imaging.findings import Misfit, Remark

LENS = fej.gaussian_kernel(1.5)


def dyes(*peaks, sides=(64, 64), seed=0):
    """Counts of unrelated specks, ``(C, *sides)``."""
    generator = torch.Generator().manual_seed(seed)
    lens = fej.Blur(fej.gaussian_kernel(1.5, dims=len(sides)))
    specks = (torch.rand(len(peaks), *sides, generator=generator) < 0.01) * 20.0
    light = lens(specks).relu() * torch.tensor(peaks).view(-1, *[1] * len(sides)) + 5
    return torch.poisson(lens(light), generator) + 100


@pytest.mark.parametrize("peaks", [(3000, 30, 300), (300, 300), (300, 300, 0), (30, 300, 30, 300)])
@pytest.mark.parametrize("light", ["linear", "auto"])
def test_each_dye_is_restored_as_it_would_be_alone(peaks, light):
    seen = dyes(*peaks)
    together, alone = (fej.deblur(each, LENS, light=light) for each in (seen, seen[:, None]))
    assert Remark.CHANNELS_APART in together.findings[0] and together.converged.all()
    for one, other in zip(together.x, alone.x[:, 0], strict=True):
        assert (one - other).norm() < 0.02 * (other - 100).norm()


def test_the_dyes_of_a_stack_keep_their_own_kernels():
    seen = dyes(1000, 50, sides=(10, 24, 24))
    kernels = torch.stack([fej.gaussian_kernel(1.5, dims=3)] * 2)[None]
    kernels[0, 1] = kernels[0, 1].square()
    together = fej.deblur(seen[None], kernels, iterations=3).x[0]
    torch.testing.assert_close(together[1], fej.deblur(seen[1], kernels[0, 1], iterations=3).x)


@pytest.mark.parametrize("name", ["chelsea", "astronaut", "coffee"])
@pytest.mark.parametrize("noise", [0.002, 0.1])
def test_a_photograph_shares_its_edges_at_any_scale(name, noise):
    seen = shot(name, 128, noise)[0][None]
    assert all(shares_edges(each) for each in (seen, 1e-20 * seen, 1e4 + 6e4 * seen))


def test_noise_alone_and_a_constant_have_nothing_to_draw_into_each_other():
    noise = torch.randn(1, 3, 64, 64, generator=torch.Generator().manual_seed(0))
    assert shares_edges(torch.cat([noise, 0 * noise])).all()


def test_black_padding_does_not_pass_for_shared_edges():
    seen = torch.nn.functional.pad(dyes(100, 100, 100), (0, 0, 12, 12))
    assert Remark.CHANNELS_APART in fej.deblur(seen, LENS, prior="tv").findings[0]


def test_colour_overrules_the_data():
    photograph = shot("chelsea", 48)[0]
    apart = fej.Deblur(KERNEL, colour=False)(photograph)
    assert psnr(apart, fej.deblur(photograph[:, None], KERNEL).x[:, 0]) > 50
    assert psnr(fej.Deblur(KERNEL, colour=False, noise=0.01, check=False)(photograph), apart) > 35
    joint = fej.deblur(dyes(300, 300, 300), LENS, colour=True)
    assert Remark.CHANNELS_APART not in joint.findings[0]


def test_a_mixed_batch_keeps_its_order_and_reports_its_progress():
    photograph, stained = 255 * shot("chelsea", 74)[0], dyes(300, 30, 300)
    batch, shares = torch.stack([photograph, stained, photograph.flip(1)]), []
    result = fej.deblur(batch, LENS, prior="tv", progress=shares.append)
    assert [Remark.CHANNELS_APART in own for own in result.findings] == [False, True, False]
    for image, own, noise in zip(batch, result.x, result.noise, strict=True):
        alone = fej.deblur(image, LENS, prior="tv")
        torch.testing.assert_close((own, noise), (alone.x, alone.noise[0]), atol=0.05, rtol=1e-3)
    assert shares == sorted(shares) and shares[-1] == 1


def test_dyes_meet_their_constraints_and_stay_apart():
    seen = dyes(3000, 30, 300)
    free = fej.deblur(seen, LENS).x
    tops = torch.tensor([math.inf, 130, math.inf]).view(3, 1, 1)
    boxed = fej.deblur(seen, LENS, constraints=[fej.Box(0, tops)]).x
    assert free[1].max() > 131 > boxed[1].max() and boxed[0].max() > 1000
    total = float(free.sum()) + 500
    summed = fej.deblur(seen, LENS, constraints=[fej.TotalFlux(total)]).x
    assert float(summed.sum()) == pytest.approx(total, rel=2e-5)
    assert (summed[1] - free[1]).norm() < 0.1 * (free[1] - 100).norm()


@pytest.mark.parametrize("options", [{}, {"light": "srgb"}, {"constraints": [fej.Box(0.2, 0.8)]}])
def test_grey_that_is_stored_as_rgb_is_restored_as_grey(options):
    colour = shot("chelsea", 80)[0]
    grey = colour[1:2].clone()
    grey[0, 20, 30] = math.nan
    result = fej.deblur(torch.stack([colour, grey.repeat(3, 1, 1)]), KERNEL, **options)
    alone = fej.deblur(grey, KERNEL, **options)
    torch.testing.assert_close(result.x[1], alone.x.expand(3, -1, -1), rtol=0, atol=2e-3)
    assert (result.x[1] == result.x[1, 0]).all() and result.findings[1] == alone.findings[0]
    assert (result.x[0, 0] - result.x[0, 2]).abs().mean() > 0.05


def test_coloured_bars_beside_a_grey_picture_keep_their_colour():
    seen = shot("chelsea", 96)[0][1:2].repeat(3, 1, 1)
    seen[:, :10] = torch.tensor([0.9, 0.1, 0.4])[:, None, None]
    assert torch.equal(fej.deblur(seen, KERNEL, colour=True).x[:, :10], seen[:, :10])


def test_the_note_on_a_misfit_is_that_of_the_worst_channel():
    result = fej.deblur(dyes(3000, 30), LENS, noise=1e-2, colour=False)
    (note,) = (each for each in result.findings[0] if isinstance(each, Misfit))
    assert note.misfit == pytest.approx(float(result.misfit))
