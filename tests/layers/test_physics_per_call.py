"""Layers that get their operators, sets and noise with each call, as they do in training."""

import pickle
import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchfej as fej
from tests.support.photographs import KERNEL, sharp
from tests.support.tensors import lengths, randn

TRUTH = torch.stack([sharp("camera", 24), sharp("chelsea", 24).mean(0, keepdim=True)])
MASK, NOISE = randn(*TRUTH.shape) > 0.5, randn(*TRUTH.shape, seed=1, dtype=torch.float32)
LEVELS = torch.tensor([0.01, 0.03])
SEEN = MASK * (TRUTH + LEVELS.view(2, 1, 1, 1) * NOISE)


def sets_for(seen, mask, levels=LEVELS):
    radius = fej.noise_radius(mask.sum((1, 2, 3)), sigma=levels, confidence=0.99)
    return [fej.ResidualBall(fej.Mask(mask), seen, radius), fej.Box(0, 1)]


@pytest.mark.parametrize("kind", [fej.Constrain, fej.Restore])
def test_sets_with_the_call_replace_the_layers_own_and_are_not_kept(kind):
    sets, layer = sets_for(SEEN, MASK), kind(sets=[fej.Box(5, 6)])
    before = pickle.dumps(layer)
    assert_close(layer(SEEN, sets), kind(sets=sets)(SEEN))
    assert sets[0].violation(layer(0 * SEEN, sets)).max() < 1e-3
    assert pickle.dumps(layer) == before and kind().state_dict() == {}
    with pytest.raises(ValueError, match="no sets"):
        kind()(SEEN)


def test_the_restore_layer_is_restore():
    sets = sets_for(SEEN, MASK)
    assert_close(fej.Restore("tv")(SEEN, sets), fej.restore(sets, SEEN, prior="tv").x.clamp(0, 1))


def by_deepinv(mask):
    physics = pytest.importorskip("deepinv").physics
    return physics.Inpainting(mask.shape[1:], mask.float())


@pytest.mark.parametrize("make", [fej.Mask, lambda mask: lambda x: x * mask, by_deepinv])
@pytest.mark.parametrize("stored", [0.0, 7.0, torch.nan])
def test_only_real_samples_count_as_noisy(make, stored):
    layer, seen = fej.DataConsistency(), SEEN.where(MASK, stored)
    output = layer(0 * SEEN, seen, operator=make(MASK), noise=LEVELS)
    assert_close(lengths(MASK * output - SEEN), sets_for(SEEN, MASK)[0].radius, rtol=1e-4, atol=0)
    assert layer.state_dict() == {}


@pytest.mark.parametrize("shape", [(2, 1, 24, 24), (24, 24), (24,)])
def test_each_pixel_may_have_its_own_noise(shape):
    levels = 0.003 * 30 ** torch.rand(shape, generator=torch.Generator().manual_seed(0))
    blur = fej.Blur(KERNEL)
    seen = blur(TRUTH) + 0.9 * levels * NOISE
    output = fej.DataConsistency(blur)(0 * seen, seen, noise=levels)
    radius = fej.noise_radius(24 * 24, sigma=1, confidence=0.99)
    assert_close(
        lengths((blur(output) - seen) / levels), torch.full((2,), radius), rtol=1e-2, atol=0
    )


@pytest.mark.parametrize("options", [{}, {"prior": "tv"}])
def test_deblur_weighs_each_pixel_by_its_own_noise(options):
    truth, levels = sharp("camera", 96), torch.tensor([0.004, 0.06]).repeat_interleave(48)[None]
    seen = fej.Blur(KERNEL, "reflect")(truth) + levels * randn(96, 96, dtype=torch.float32)
    options = options | {"value_range": (-1, 2)}
    result = fej.deblur(seen, KERNEL, noise=levels, **options)
    even = fej.Deblur(KERNEL, **options)(seen, noise=levels.square().mean().sqrt())
    assert result.converged.all() and 0.8 < result.misfit < 1.05
    assert (result.x - truth).norm() < 0.95 * (even - truth).norm()


def test_one_very_noisy_pixel_leaves_the_others_their_weight():
    levels = torch.full((24, 24), 0.01).index_put((torch.tensor(0),) * 2, torch.tensor(1e3))
    output = fej.DataConsistency(lambda x: x)(0 * TRUTH, TRUTH, levels.numpy())
    assert (output - TRUTH).flatten(1)[:, 1:].square().mean().sqrt() < 0.011


def test_endless_noise_marks_a_sample_as_unobserved():
    levels = LEVELS.view(2, 1, 1, 1).where(MASK, torch.inf)
    ours = fej.DataConsistency(lambda x: x)(0 * SEEN, SEEN.where(MASK, torch.nan), levels)
    assert_close(ours, fej.DataConsistency(fej.Mask(MASK), LEVELS)(0 * SEEN, SEEN))


@pytest.mark.parametrize("shape", [(12,), (3, 4), (2, 12), (2, 3, 4), (2, 1, 3, 4)])
@pytest.mark.parametrize("rows", [5, 12])
def test_a_matrix_takes_one_image_or_a_batch(shape, rows):
    matrix, estimate = randn(rows, 12), randn(*shape, seed=1)
    seen = (randn(*shape, seed=2).reshape(-1, 12) @ matrix.T).squeeze(0)
    output = fej.DataConsistency(matrix, 0.1)(estimate, seen)
    radius = fej.noise_radius(rows, sigma=0.1, confidence=0.99)
    assert output.shape == shape
    assert lengths(output.reshape(-1, 12) @ matrix.T - seen).max() < 1.0001 * radius


def test_noise_radius_takes_tensors():
    counts, levels = torch.tensor([100, 400]), LEVELS.clone().requires_grad_()
    radii = fej.noise_radius(counts, sigma=levels.view(2, 1, 1, 1))
    assert_close(
        radii, torch.tensor([fej.noise_radius(100, sigma=0.01), fej.noise_radius(400, sigma=0.03)])
    )
    assert_close(torch.autograd.grad(radii.sum(), levels)[0], radii / LEVELS)
    uneven = torch.logspace(-1, 0, 500)[None]
    inside = (uneven * randn(4000, 500)).norm(dim=1) < fej.noise_radius(
        500, sigma=uneven, confidence=0.8
    )
    assert 0.88 < inside.float().mean() < 0.92


BOX, SMEAR = [fej.Box(0, 1)], fej.Blur(fej.gaussian_kernel(1.5))
STENCIL = SMEAR((TRUTH > 0.4).float()) + 0.01 * NOISE
BALL = fej.ResidualBall(SMEAR, STENCIL, 0.3)


@pytest.mark.parametrize(
    "run",
    [
        lambda **options: fej.DataConsistency(SMEAR, 0.01, constraints=BOX, **options)(
            STENCIL, STENCIL
        ),
        lambda **options: fej.Constrain([BALL, *BOX], **options)(STENCIL),
        lambda **options: fej.Restore("tv", **options)(STENCIL, [BALL, *BOX]),
    ],
)
@pytest.mark.parametrize("options", [{}, {"max_iter": 2}, {"max_iter": 2, "check": False}])
def test_a_box_holds_exactly_and_few_steps_do_not_warn(run, options):
    with warnings.catch_warnings(action="error"):
        output = run(**options)
    assert output.min() == 0 and output.max() <= 1


def test_deblur_takes_constraints_with_the_call():
    output = fej.Deblur(SMEAR.kernel, noise=0.2)(STENCIL, constraints=[fej.Box(0.1, 0.9)])
    assert output.min() == 0.1 and output.max() <= 0.9


class Model(nn.Module):
    """Builds its physics inside `forward`."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, seen, mask):
        if isinstance(self.layer, fej.DataConsistency):
            return self.layer(0 * seen, seen, operator=fej.Mask(mask), noise=0.02)
        return self.layer(0 * seen, sets_for(seen, mask, 0.02))


UNCHECKED = {
    "consistency": lambda check=False: fej.DataConsistency(max_iter=2, check=check),
    "constrain": lambda check=False: fej.Constrain(max_iter=2, check=check),
    "restore": lambda check=False: fej.Restore("tv", max_iter=2, check=check),
}


@pytest.mark.slow
@pytest.mark.parametrize("make", UNCHECKED.values(), ids=UNCHECKED)
def test_without_checks_physics_of_the_call_is_mapped_and_exported(make):
    model, expected = Model(make()), Model(make(check=True))(SEEN, MASK)
    assert_close(torch.vmap(model)(SEEN[:, None], MASK[:, None])[:, 0], expected, atol=0.01, rtol=0)
    if make is not UNCHECKED["restore"]:
        program = torch.export.export(model, (SEEN.flip(2), MASK.flip(2)))
        assert_close(program.module()(SEEN, MASK), model(SEEN, MASK))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["consistency", "constrain"])
def test_without_checks_physics_of_the_call_compiles_once(name):
    model = Model(UNCHECKED[name]())
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    assert_close(compiled(SEEN, MASK), model(SEEN, MASK))
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_close(compiled(SEEN.flip(2), MASK.flip(2)), model(SEEN.flip(2), MASK.flip(2)))
    torch.compiler.reset()


@pytest.mark.slow
@pytest.mark.parametrize(
    "sets",
    [
        sets_for(SEEN, MASK),
        [fej.KnownPixels(TRUTH, MASK)],
        [fej.ResidualBall(torch.fft.fft2, torch.fft.fft2(TRUTH + 0.05 * NOISE), 29.0)],
    ],
)
def test_restore_without_checks_is_within_3_percent_and_runs_on_meta_tensors(sets):
    checked, unchecked = (fej.Restore(check=check)(0 * SEEN, sets) for check in (True, False))
    assert (unchecked - TRUTH).norm() < 1.03 * (checked - TRUTH).norm()
    layer = pickle.loads(pickle.dumps(fej.Restore(sets=sets, max_iter=1, check=False))).to("meta")
    assert layer(SEEN.to("meta")).shape == SEEN.shape
