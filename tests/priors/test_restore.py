import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchfej as fej
from benchmarks.measuring import psnr
from benchmarks.restoring_problems import cases
from tests.support.catalogue import SETS, excess, outside
from tests.support.devices import OneDevice
from tests.support.photographs import KERNEL, sharp
from tests.support.tensors import randn
from torchfej.priors import unet

both_priors = pytest.mark.parametrize("prior", ["tv", "learned"])
CASES = {case.name: case for case in cases(side=64)}
TRUTH = sharp(side=48)[None]
ZEROS, UNIT = torch.zeros_like(TRUTH), fej.Box(0, 1)
KEPT, PROJECTIONS = randn(48, 48) > 0, randn(48 * 48, 900, dtype=torch.float32)


def ball(operator, truth=TRUTH, sigma=0.01, share=1.02, seed=0):
    clean = operator(truth)
    noise = sigma * randn(*clean.shape, seed=seed, dtype=truth.dtype)
    return fej.ResidualBall(operator, clean + noise, share * noise.flatten(1).norm(dim=1))


@pytest.mark.parametrize("name", CASES)
def test_each_prior_is_feasible_and_beats_the_one_before(name):
    _, truth, sets = CASES[name]
    sets, zeros = [*sets, UNIT], torch.zeros_like(truth)
    results = [fej.solve(sets, zeros), *(fej.restore(sets, zeros, prior=p) for p in ("tv", None))]
    for result in results[1:]:
        assert result.converged.all()
        assert max(known.violation(result.x) for known in sets) < 1e-5
    plain, tv, learned = (psnr(result.x, truth) for result in results)
    assert plain + 0.3 < tv < learned


@both_priors
@pytest.mark.parametrize("name", SETS)
def test_every_set_serves_beside_a_measurement_or_alone(name, prior):
    case, x0 = SETS[name], outside(2)
    wide = fej.ResidualBall(lambda x: x, x0, 20.0)
    for sets in ([case.build(1.0), wide], [case.build(1.0)]):
        result = fej.restore(sets, x0, prior=prior, tol=1e-6)
        assert result.converged.all() and excess(case, result.x) < 1e-3


def test_a_users_set_and_function_do_as_well_as_the_built_in_ones():
    class Known(fej.ConvexSet):
        def forward(self, x):
            return TRUTH.where(KEPT, x)

    blur = fej.Blur(KERNEL)
    for own, built_in in [
        (Known(), fej.KnownPixels(TRUTH, KEPT)),
        (ball(blur.forward), ball(blur)),
    ]:
        scores = [psnr(fej.restore([s, UNIT], ZEROS).x, TRUTH) for s in (own, built_in)]
        assert scores[0] > scores[1] - 0.1


@pytest.mark.parametrize(
    "operator",
    [
        fej.Blur(KERNEL, "valid"),
        fej.Blur(KERNEL, "zero"),
        fej.Blur(torch.ones(5) / 5),
        fej.Mask(KEPT),
        fej.Mask(KEPT) @ fej.Blur(fej.gaussian_kernel(1.0)),
        fej.Downsample(3) @ fej.Blur(fej.gaussian_kernel(1.0)),
        fej.Downsample(2) @ fej.Blur(fej.gaussian_kernel(1.0), "valid"),
        lambda x: 1000 * x[..., ::2],
        lambda x: x.flatten(1) @ PROJECTIONS,
    ],
)
def test_any_operator_is_inverted_better_than_by_solve(operator):
    sets = [ball(operator, sigma=0.005 * float(operator(TRUTH).abs().max())), UNIT]
    result = fej.restore(sets, ZEROS)
    assert result.converged.all()
    assert psnr(result.x, TRUTH) > max(22, psnr(fej.solve(sets, ZEROS).x, TRUTH) + 2)


def test_slabs_and_a_ball_around_an_image_are_denoised():
    noisy = TRUTH + 0.1 * (
        torch.rand(TRUTH.shape, generator=torch.Generator().manual_seed(0)) - 0.5
    )
    for known in (
        fej.Slabs(lambda x: x, noisy, 0.05),
        fej.EuclideanBall((noisy - TRUTH).norm(), noisy),
    ):
        result = fej.restore([known], ZEROS)
        assert result.converged.all() and psnr(result.x, TRUTH) > psnr(noisy, TRUTH) + 3


def test_saturated_samples_are_lower_bounds():
    blur = fej.Blur(KERNEL)
    seen = ball(blur, sigma=0.005).observation
    limit, radius = seen.quantile(0.9), fej.noise_radius(seen.numel(), sigma=0.005)
    clipped = seen.clamp_max(limit)
    upper = clipped.masked_fill(seen >= limit, math.inf)
    sets = fej.IntervalBall(blur, clipped, upper, radius), fej.ResidualBall(blur, clipped, radius)
    aware, naive = (psnr(fej.restore([known], ZEROS).x, TRUTH) for known in sets)
    assert aware > naive + 3


def test_the_less_noisy_observation_counts_for_more():
    blur = fej.Blur(KERNEL)
    good, poor = ball(blur, sigma=0.005), ball(blur, sigma=0.1, seed=1)
    alone, both = (psnr(fej.restore(s, ZEROS).x, TRUTH) for s in ([good], [good, poor]))
    assert both > alone - 0.1


@both_priors
@pytest.mark.parametrize("scale", [1e-6, 255, 65535])
def test_neither_the_scale_nor_the_start_matters(prior, scale):
    def restored(s, x0):
        sets = [ball(fej.Blur(KERNEL, "reflect"), s * TRUTH, s * 0.01), fej.Box(0, s)]
        return fej.restore(sets, x0, prior=prior).x / s

    assert psnr(restored(scale, 7 * randn(*TRUTH.shape).float()), restored(1, ZEROS)) > 48


@both_priors
def test_an_image_is_restored_alike_alone_and_beside_a_bad_one(prior):
    truth = torch.cat([TRUTH, TRUTH * math.nan, 9 * TRUTH.flip(-1)])
    seen, blur = fej.Blur(KERNEL, "zero")(truth), fej.Blur(KERNEL, "zero")

    def run(rows):
        sets = [fej.ResidualBall(blur, seen[rows], torch.tensor([0.3, 1, 2])[rows])]
        return fej.restore(sets, torch.zeros_like(truth[rows]), prior=prior)

    result = run([0, 1, 2])
    assert result.status == (fej.Status.FEASIBLE, fej.Status.NOT_FINITE, fej.Status.FEASIBLE)
    assert result.x.isfinite().all()
    assert psnr(result.x[0], run([0]).x) > 48 and psnr(result.x[2] / 9, run([2]).x / 9) > 48


def test_a_signal_gets_total_variation():
    steps = torch.tensor([[0.0, 1, 0.3, 0.3, -1, 0]]).repeat_interleave(30, 1)
    sets = [ball(fej.Blur(fej.gaussian_kernel(s, dims=1)), steps, seed=s) for s in (3, 5)]
    result = fej.restore(sets, 0 * steps)
    assert result.converged.all()
    assert (result.x - steps).norm() < 0.5 * (fej.solve(sets, 0 * steps).x - steps).norm()


def test_the_ends_of_a_signal_do_not_pull_at_each_other():
    ramp, is_known = torch.linspace(0, 1, 40)[None], (torch.arange(40) - 19.5).abs() < 12
    x = fej.restore([fej.KnownPixels(ramp, is_known)], 0 * ramp).x
    assert_close(x, ramp.clamp(ramp[0, 8], ramp[0, 31]), atol=0.03, rtol=0)


@pytest.mark.parametrize("shape", [(1, 12, 20, 20), (1, 1, 12, 20, 20)])
def test_a_stack_gets_total_variation(shape):
    stack = torch.zeros(12, 20, 20)
    stack[4:8, 5:12, 6:15] = 1
    stack = stack.view(shape)
    sets = [ball(fej.Blur(fej.gaussian_kernel((1.2, 0.8, 0.8))), stack)]
    result = fej.restore(sets, 0 * stack)
    assert result.converged.all() and psnr(result.x, stack) > psnr(sets[0].observation, stack) + 12


@pytest.mark.parametrize(
    ("shape", "options", "cause"),
    [
        ((1, 1, 8, 8, 8), {"prior": "learned"}, 'stacks use prior="tv"'),
        ((1, 8), {"prior": "learned"}, 'signals use prior="tv"'),
        ((1, 8, 8), {"prior": "wiener"}, "prior must be"),
        ((1, 8), {"dims": 2}, "dims is 2"),
        ((8,), {}, "must be the batch"),
        ((1, 8, 8), {"tol": -1}, "tol"),
        ((1, 8, 8), {"prior": lambda x, sigma: x[..., 1:]}, "shaped like its input"),
    ],
)
def test_bad_input_is_refused_with_its_cause(shape, options, cause):
    with pytest.raises(ValueError, match=cause):
        fej.restore([fej.KnownPixels(1.0, torch.arange(8) > 3)], torch.zeros(shape), **options)


def test_a_users_denoiser_sees_images_and_falling_levels_in_its_own_units():
    levels = []

    def denoiser(image, sigma):
        assert image.shape == (1, 1, 48, 48) and sigma.shape == (1, 1, 1, 1)
        levels.append(float(sigma))
        return fej.deblur(image, torch.ones(1, 1), noise=sigma, prior="tv", iterations=5).x

    x = fej.restore([fej.KnownPixels(255 * TRUTH[0], KEPT)], ZEROS[0], prior=denoiser).x
    assert psnr(x / 255, TRUTH) > 24
    assert levels == sorted(levels, reverse=True) and 1 < levels[-1] < levels[0] < 60


@both_priors
@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
@pytest.mark.parametrize("kernel", [fej.gaussian_kernel(1.5), fej.motion_kernel(9, 30)])
@pytest.mark.parametrize("share", [0, 0.1])
def test_a_radius_far_too_small_gives_a_usable_image_and_says_so(prior, boundary, kernel, share):
    known = ball(fej.Blur(kernel, boundary), sigma=0.02, share=share)
    result = fej.restore([known, UNIT], ZEROS, prior=prior)
    assert result.status[0] in (fej.Status.STALLED, fej.Status.INFEASIBLE)
    assert psnr(result.x, TRUTH) > psnr(known.observation, TRUTH) + 1


@both_priors
def test_observations_that_contradict_each_other_give_an_image_between_them(prior):
    blur, brighter = fej.Blur(KERNEL), TRUTH + 0.1
    result = fej.restore([ball(blur), ball(blur, brighter), fej.Box(0, 2)], ZEROS, prior=prior)
    assert not result.converged.any()
    assert psnr(result.x, TRUTH + 0.05) > psnr(blur(TRUTH), TRUTH)


def test_exact_knowledge_holds_against_a_measurement():
    sets = [ball(fej.Blur(KERNEL), TRUTH + 0.2), fej.KnownPixels(TRUTH, KEPT), UNIT]
    result = fej.restore(sets, ZEROS)
    assert not result.converged.any() and UNIT.violation(result.x) < 1e-5
    assert_close(result.x[..., KEPT], TRUTH[..., KEPT])


@both_priors
@pytest.mark.parametrize(
    "sets", [[UNIT], [fej.KnownPixels(0.0, KEPT & ~KEPT)], [UNIT, fej.TotalFlux(TRUTH.sum())]]
)
def test_sets_that_hold_no_image_leave_the_start_alone(prior, sets):
    assert_close(fej.restore(sets, TRUTH, prior=prior).x, TRUTH)


@both_priors
def test_one_known_pixel_or_a_huge_radius_gives_a_plain_image(prior):
    one = fej.KnownPixels(0.3, torch.arange(48 * 48).view(48, 48) == 500)
    assert_close(fej.restore([one], ZEROS, prior=prior).x, ZEROS + 0.3, atol=0.01, rtol=0)
    result = fej.restore([ball(fej.Blur(KERNEL), share=1e8)], ZEROS, prior=prior)
    assert result.converged.all() and (result.x - TRUTH.mean()).abs().max() < 0.7


@settings(max_examples=20)
@given(
    st.integers(1, 19),
    st.integers(1, 19),
    st.integers(1, 4),
    st.sampled_from([0, 0.3, None]),
    st.sampled_from([torch.float16, torch.float32, torch.float64]),
)
def test_any_small_or_constant_image_gives_finite_values(height, width, channels, level, dtype):
    image = randn(2, channels, height, width) if level is None else torch.full((1,), level)
    image = image.expand(2, channels, height, width).to(dtype)
    for known in (fej.KnownPixels(image, KEPT[:height, :width]), fej.EuclideanBall(0.01, image)):
        result = fej.restore([known], torch.zeros_like(image))
        assert result.converged.all() and result.x.isfinite().all()
        assert (result.x.shape, result.x.dtype) == (image.shape, dtype)


def test_an_empty_batch():
    assert fej.restore([UNIT], torch.zeros(0, 3, 8, 8)).x.shape == (0, 3, 8, 8)


def test_a_large_image_is_denoised_in_tiles_without_seams(monkeypatch):
    truth = sharp(side=150)[None]
    sets = [fej.KnownPixels(truth, randn(150, 150) > 0)]
    whole = fej.restore(sets, 0 * truth).x
    monkeypatch.setattr(unet, "_TILE", 128)
    assert 45 < psnr(fej.restore(sets, 0 * truth).x, whole) < 200


@pytest.mark.slow
@both_priors
@pytest.mark.parametrize("boundary", ["periodic", "zero"])
def test_gradients_reach_the_data_the_kernel_and_the_radius(prior, boundary):
    truth = 0.2 + 0.6 * TRUTH[..., :8, 12:20].double()
    kernel = torch.tensor([[0.5, 0.2], [0.1, 0.2]], dtype=torch.float64)

    def restored(seen, kernel, radius):
        sets = [fej.ResidualBall(fej.Blur(kernel, boundary), seen, radius), UNIT]
        return fej.restore(sets, 0 * truth, prior=prior).x

    known = ball(fej.Blur(kernel, boundary), truth, 0.02)
    inputs = [t.clone().requires_grad_() for t in (known.observation, kernel, known.radius)]
    assert torch.autograd.gradcheck(restored, inputs, eps=1e-8, atol=1e-3, fast_mode=True)


@both_priors
def test_gradients_are_finite_for_exact_data_and_flat_images(prior):
    for image in (TRUTH, ZEROS):
        image = image.clone().requires_grad_()
        for known in (fej.KnownPixels(image, KEPT), ball(lambda x: KEPT * x, image, 0)):
            x = fej.restore([known, UNIT], ZEROS, prior=prior).x
            (gradient,) = torch.autograd.grad(x.sum(), image)
            assert gradient.isfinite().all() and gradient.abs().sum() > 0


def test_inference_mode_and_autocast_change_nothing():
    def run():
        return fej.restore([ball(fej.Blur(KERNEL, "zero").forward)], ZEROS).x

    expected, state = run(), torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu"):
        assert_close(run(), expected)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["the paper's image", "enlarging twofold"])
def test_no_device_is_hard_coded(name, monkeypatch):
    reads = iter([[[0.0], [math.inf], [1.0]], [[1.0], [math.inf], [1.0]]])
    monkeypatch.setattr(
        "torchfej.engine.loop.read_on_host", lambda _: next(reads, [[0.0], [math.inf], [1.0]])
    )
    case = next(case for case in cases(side=32) if case.name == name)
    sets, x0 = [known.to("meta") for known in case.sets], case.truth.to("meta")
    with OneDevice():
        assert fej.restore(sets, x0, prior="tv").x.is_meta
