import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchfej as fej
from tests.support.instruments import gain_over, tensor, threads
from tests.support.photographs import sharp

BLUR = fej.Blur(fej.gaussian_kernel(1.5))


def draw(light, gain=1.0, offset=0.0, read_noise=0.0, seed=0):
    generator = torch.Generator().manual_seed(seed)
    noise = read_noise * torch.randn(light.shape, generator=generator)
    return gain * torch.poisson(light / gain, generator) + offset + noise


@pytest.mark.parametrize("photons", [0, 0.3, 2, 5, 12, 50, 1e6])
@pytest.mark.parametrize("read_noise", [0, 1, 8])
def test_the_truth_is_inside_as_often_as_promised_and_the_set_is_tight(photons, read_noise):
    light, sensor = torch.full((200, 2000), 4.0 * photons), {"gain": 4, "offset": 30}
    counts = draw(light, read_noise=read_noise, **sensor)
    known = fej.PhotonCounts(lambda x: x, counts, read_noise=read_noise, **sensor)
    assert (known.violation(light) == 0).float().mean() >= 0.95
    deviation = (16 * photons + read_noise**2) ** 0.5
    assert photons < 5 or (known.violation(light + 0.6 * deviation) > 0).all()


@given(st.integers(0, 999))
def test_a_step_never_moves_away_from_a_member_even_from_negative_light(seed):
    generator = torch.Generator().manual_seed(seed)
    member = 5 * torch.rand(1, 6, generator=generator, dtype=torch.float64)
    x = 10 * torch.randn(1, 6, generator=generator, dtype=torch.float64)
    known = fej.PhotonCounts(lambda z: z, member + 0.1)
    assert known.violation(member) == 0
    assert (known(x) - member).norm() <= (x - member).norm() + 1e-12


def test_saturated_counts_allow_more_light_and_missing_ones_any():
    known = fej.PhotonCounts(lambda x: x, torch.tensor([255, math.nan, 100]), saturation=255)
    lights = torch.tensor([[9000.0, -50, 100], [100, 0, 100]])
    assert (known.violation(lights) > 0).tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["tv", "learned"])
@pytest.mark.parametrize("operator", [BLUR, fej.Downsample(2) @ BLUR, lambda x: 3 * BLUR(x)])
def test_restore_does_better_than_with_even_noise(prior, operator):
    truth = tensor(2000 * threads((64, 64)))[None, None]
    counts, zeros = draw(operator(truth).relu()), torch.zeros_like(truth)
    even = fej.ResidualBall(operator, counts, 1.02 * (counts - operator(truth)).norm())
    aware, naive = (
        fej.restore([known, fej.Box(0)], zeros, prior=prior)
        for known in (fej.PhotonCounts(operator, counts), even)
    )
    assert aware.converged.all() and gain_over(naive.x, aware.x, truth.numpy()) > 0
    assert aware.x.sum().item() == pytest.approx(truth.sum().item(), rel=0.02)


def test_it_combines_with_a_measurement_of_even_noise():
    truth = tensor(300 * threads((64, 64)) + 10)[None, None]
    noise = 30 * torch.randn(truth.shape, generator=torch.Generator().manual_seed(1))
    counts = fej.PhotonCounts(BLUR, draw(BLUR(truth)))
    sharp = fej.EuclideanBall(1.02 * noise.norm(), truth + noise)
    alone, both = (fej.restore(sets, 0 * truth, prior="tv") for sets in ([sharp], [sharp, counts]))
    assert both.converged.all() and gain_over(alone.x, both.x, truth.numpy()) > 2


@pytest.mark.parametrize("photons", [3, 10])
def test_total_variation_removes_the_noise_of_a_few_photons(photons):
    truth = photons * sharp(side=64)[None]
    counts = draw(BLUR(truth))
    x = fej.restore([fej.PhotonCounts(BLUR, counts), fej.Box(0)], 0 * truth, prior="tv").x
    assert gain_over(BLUR(counts), x, truth.numpy()) > -0.5


def test_each_image_may_have_its_own_gain():
    light, gains = torch.full((2, 4000), 100.0), torch.tensor([0.1, 10])
    counts = torch.cat([draw(row[None], float(g)) for row, g in zip(light, gains, strict=True)])
    assert not fej.PhotonCounts(lambda x: x, counts, gain=gains).violation(light).any()
    assert fej.PhotonCounts(lambda x: x, counts, gain=gains.flip(0)).violation(light)[1] > 5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"gain": 0}, "gain"),
        ({"read_noise": -1}, "read_noise"),
        ({"offset": 9, "saturation": 5}, "under saturation"),
        ({"confidence": 1}, "confidence"),
        ({"gain": torch.ones(3)}, "one for each image"),
    ],
)
def test_bad_input_is_refused_with_its_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        fej.PhotonCounts(BLUR, torch.ones(2, 1, 4, 4), **options)
