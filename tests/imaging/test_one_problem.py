"""`deblur` states a problem, and `restore`'s code solves and certifies it."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchfej as fej
from benchmarks.measuring import psnr
from benchmarks.priors import _line_art
from benchmarks.problems import photographed, shake_kernel
from tests.support.instruments import decoded, encoded, gain_over, tensor
from tests.support.photographs import KERNEL, sharp, shot
from torchfej.core.curves import Curve
from torchfej.core.fourier import crop
from torchfej.imaging import canvas, findings, proposal
from torchfej.priors.problem import Problem
from torchfej.sets.interval_ball import NoiseBall
from torchfej.sets.likelihood import Measurement
from torchfej.sets.noise import NoiseModel


def random_mask(share, *sides):
    return torch.rand(sides, generator=torch.Generator().manual_seed(0)) < share


@pytest.mark.parametrize("prior", ["tv", "learned"])
def test_deblur_and_restore_give_the_same_image_for_the_same_problem(monkeypatch, prior):
    seen, _ = shot(side=64)
    stated = []

    def on_canvas(*arguments):
        stated.append((*canvas.on_canvas(*arguments), arguments[-1]))
        return stated[-1][:2]

    monkeypatch.setattr(proposal, "on_canvas", on_canvas)
    x = fej.deblur(seen, KERNEL, noise=0.01, prior=prior).x
    ((problem, data, margins),) = stated
    # The same data as a user would state it, with what `deblur` has read off the image as hints.
    count = int((data.lower.isfinite() | data.upper.isfinite()).sum())
    ball = fej.IntervalBall(fej.Blur(KERNEL), data.lower, data.upper, 0.01 * math.sqrt(count))
    monkeypatch.setattr(
        "torchfej.priors.restore.Problem", lambda *args: Problem(*args, hints=problem.hints)
    )
    restored = fej.restore([ball], problem.x0, prior=prior, tol=0.2).x
    assert psnr(crop(restored, margins)[0], x) > 60


def test_without_those_hints_restore_comes_close():
    seen, truth = shot(side=96)
    radius = fej.noise_radius(seen.numel(), sigma=0.01)
    sets = [fej.ResidualBall(fej.Blur(KERNEL, "valid"), seen[None], radius), fej.Box(0, 1)]
    restored = fej.restore(sets, torch.zeros(1, 1, 96, 96)).x[0, :, 5:-5, 5:-5]
    assert psnr(restored, truth) == pytest.approx(psnr(fej.deblur(seen, KERNEL).x, truth), abs=1)


@dataclass(frozen=True)
class Logarithm(Curve):
    """Speckle: the noise is in proportion to the light."""

    def __call__(self, light):
        return light.clamp_min(1e-3).log()

    def slope(self, light):
        return 1 / light.clamp_min(1e-3)


def test_a_new_noise_model_is_one_small_class():
    truth = torch.full((1, 1, 64, 64), 0.03)
    truth[..., 8:24, 8:24], truth[..., 32:, :] = 0.06, 1.0
    speckle = 0.1 * torch.randn(truth.shape, generator=torch.Generator().manual_seed(0))
    seen, same = truth * speckle.exp(), fej.Blur(torch.ones(1, 1))
    noise = NoiseModel(torch.full((1, 1, 1, 1), 0.1), Logarithm())
    result = fej.restore([NoiseBall(Measurement(same, seen, seen, noise))], seen, prior="tv")
    assert result.converged.all() and (result.x / seen).log().square().mean().sqrt() < 0.1001
    for half in (result.x / truth).log().split(32, 2):  # the faint one as well as the bright
        assert half.square().mean().sqrt() < 0.075


@pytest.mark.parametrize("light", ["linear", "srgb"])
def test_known_pixels_guide_the_prior_and_hold_in_the_values_that_are_returned(light):
    truth, kernel = sharp(side=80), fej.gaussian_kernel(2.0)
    there, back = (decoded, encoded) if light == "srgb" else (np.asarray, np.asarray)
    seen = back(ndimage.gaussian_filter(there(truth.numpy()), (0, 2, 2)))
    seen = tensor(seen + np.random.default_rng(0).normal(0, 0.01, seen.shape))
    is_known = random_mask(0.3, 80, 80)
    plain = fej.deblur(seen, kernel, light=light).x
    guided = fej.deblur(seen, kernel, light=light, constraints=[fej.KnownPixels(truth, is_known)])
    assert guided.converged.all() and (guided.x - truth)[:, is_known].abs().max() < 1e-3
    assert gain_over(plain, guided.x, truth.numpy(), np.s_[:, ~is_known.numpy()]) > 1


def test_a_constraint_holds_in_blind_mode():
    seen, truth = shot(side=160, noise=0.003)
    is_known = random_mask(0.01, *seen.shape[1:])
    result = fej.deblur(seen, constraints=[fej.KnownPixels(truth, is_known)])
    assert result.kernel.numel() > 1 and (result.x - truth)[:, is_known].abs().max() < 1e-3


@pytest.mark.parametrize("noise", [0.01, 0.02])
def test_the_misfit_is_the_residual_over_the_noise(noise):
    seen, _ = shot(noise=0.01)
    result = fej.deblur(seen, KERNEL, noise=noise, prior="tv")
    residual = ndimage.convolve(result.x[0].numpy(), KERNEL.numpy()) - seen[0].numpy()
    expected = np.sqrt(np.mean(residual[5:-5, 5:-5] ** 2)) / noise
    assert result.misfit.tolist() == pytest.approx([expected], rel=0.01) and 0.4 < expected < 1.05


def test_a_misfit_is_a_finding_whose_noise_fits():
    seen, kernel = sharp(side=48), fej.gaussian_kernel(2.5)
    result = fej.deblur(seen, kernel, noise=1e-3)
    (found,) = (each for each in result.findings[0] if isinstance(each, findings.Misfit))
    assert not result.converged.any() and found.misfit == pytest.approx(float(result.misfit))
    assert str(found) in result.notes[0]
    assert fej.deblur(seen, kernel, noise=found.noise).converged.all()


def test_what_a_mask_hides_has_no_effect():
    seen, _ = shot()
    is_observed = random_mask(0.9, *seen.shape[1:])
    masked = fej.deblur(seen.where(is_observed, 7.0), KERNEL, mask=is_observed, prior="tv")
    gaps = fej.deblur(seen.where(is_observed, math.nan), KERNEL, prior="tv")
    assert torch.equal(masked.x, gaps.x) and torch.equal(masked.noise, gaps.noise)
    with pytest.raises(ValueError, match="mask"):
        fej.deblur(seen, KERNEL, mask=is_observed[1:])


def test_bars_come_back_as_they_were_and_sway_nothing():
    seen, truth = shot(side=128)
    boxed = torch.nn.functional.pad(seen, (0, 0, 16, 16))
    result, plain = (fej.deblur(each, KERNEL, prior="tv") for each in (boxed, seen))
    assert findings.Overlays in map(type, result.findings[0]) and result.converged.all()
    assert not result.x[:, :16].any() and not result.x[:, -16:].any()
    assert psnr(result.x[:, 16:-16], truth) > psnr(plain.x, truth) - 0.3
    assert float(result.noise) == pytest.approx(float(plain.noise), rel=0.1)


def test_one_clipped_star_is_told_of_though_it_is_little_of_the_light():
    sky = np.full((160, 160), 0.3)
    sky[80, 80] = 10
    seen = ndimage.gaussian_filter(sky, 2) + np.random.default_rng(0).normal(0, 0.003, sky.shape)
    result = fej.deblur(tensor(seen), fej.gaussian_kernel(2.0), value_range=(0, 1))
    (found,) = (each for each in result.findings[0] if isinstance(each, findings.Clipping))
    lost = 1 - float((result.x[74:87, 74:87] - 0.3).sum()) / 9.7
    assert found.share < 0.005 and lost > 0.1 and found.of_a_source == pytest.approx(lost, abs=0.15)


@pytest.mark.parametrize("kernel", [fej.disk_kernel(4), KERNEL], ids=["disk", "shake"])
@pytest.mark.parametrize("width", [1.0, 1.4])
def test_grain_is_not_sharpened(kernel, width):
    seen, truth = shot("chelsea", 160, noise=0.002, kernel=kernel)
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=seen.shape[1:]), width)
    seen = seen + tensor(0.02 * grain / grain.std())
    result = fej.deblur(seen, kernel)
    assert findings.Remark.COLOURED_NOISE in result.findings[0] and result.converged.all()
    assert psnr(result.x, truth) > psnr(seen, truth) + 0.3


def test_regular_lines_are_not_taken_for_grain():
    seen, _ = photographed(_line_art(), shake_kernel(), 0.01)
    assert fej.deblur(seen, shake_kernel(), prior="tv").noise == pytest.approx(0.01, rel=0.2)
