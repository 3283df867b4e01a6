"""Restoring through a blur that varies, and restoring a part or a block at a time."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchfej as fej
from benchmarks.measuring import psnr
from benchmarks.problems import grey
from benchmarks.varying import turning
from tests.support.tensors import randn
from torchfej.core.colour import light_to_srgb, srgb_to_light
from torchfej.core.windows import Window

pytestmark = pytest.mark.filterwarnings("ignore:.*clipped")
TRUTH, BLUR = grey("camera")[:, 30:190, 50:210], fej.VaryingBlur(turning(3, 11), "reflect")
NOISE = 0.005 * randn(*TRUTH.shape, dtype=torch.float32)
SEEN = BLUR(TRUTH) + NOISE


@given(st.integers(1, 6), st.integers(1, 6), st.integers(0, 69), st.integers(0, 89))
def test_a_point_spreads_by_the_kernel_that_is_interpolated_at_its_place(rows, columns, y, x):
    kernels, point = randn(rows, columns, 5, 4), torch.zeros(1, 70, 90, dtype=torch.float64)
    point[0, y, x] = 1
    grid = kernels.flatten(2).permute(2, 0, 1)[None]
    everywhere = nn.functional.interpolate(grid, (70, 90), mode="bilinear", align_corners=True)
    expected = fej.Blur(everywhere[0, :, y, x].view(5, 4))(point)
    assert_close(fej.VaryingBlur(kernels)(point), expected)


@pytest.mark.parametrize("boundary", ["periodic", "zero", "reflect", "valid"])
def test_equal_kernels_are_one_blur_with_its_adjoint(boundary):
    kernel, x = randn(4, 5), randn(2, 1, 60, 71)
    one, many = fej.Blur(kernel, boundary), fej.VaryingBlur(kernel.expand(3, 4, 4, 5), boundary)
    assert_close(many(x), one(x))
    assert_close(many.adjoint(one(x)), one.adjoint(one(x)))


def test_the_kernels_have_gradients():
    x = randn(1, 1, 6, 7)
    assert torch.autograd.gradcheck(
        lambda k: fej.VaryingBlur(k)(x), randn(2, 2, 3, 2).requires_grad_()
    )


def test_a_window_has_the_blur_of_its_place():
    blur, x = fej.VaryingBlur(randn(4, 5, 3, 3)), randn(1, 1, 90, 100)
    parts = slice(0, 1), slice(0, 1), slice(40, 70), slice(11, 64)
    own = blur._for_window(Window(parts, parts), (90, 100), [(0, 0)] * 2)
    assert_close(own(x[parts])[..., 1:-1, 1:-1], blur(x)[parts][..., 1:-1, 1:-1])


@pytest.mark.slow
@pytest.mark.parametrize(("light", "prior"), [("linear", "tv"), ("srgb", "learned")])
def test_it_is_undone_better_than_by_any_one_kernel_and_without_seams(light, prior):
    seen = SEEN if light == "linear" else light_to_srgb(BLUR(srgb_to_light(TRUTH))) + NOISE
    result, tiled = (fej.deblur(seen, BLUR, light=light, prior=prior, tile=n) for n in (512, 128))
    one = fej.deblur(seen, BLUR.kernels[0, 1], light=light, prior=prior)
    assert result.converged.all() and result.varying[0].kernels.shape == BLUR.kernels.shape
    assert psnr(result.x, TRUTH) > max(psnr(seen, TRUTH), psnr(one.x, TRUTH)) + 3
    assert psnr(tiled.x, result.x) > 40


def test_it_serves_in_a_set_and_in_layers():
    ball = fej.ResidualBall(BLUR, SEEN[None], fej.noise_radius(SEEN.numel(), sigma=0.005))
    restored = fej.restore([ball], SEEN[None], prior="tv")
    assert restored.converged.all() and psnr(restored.x, TRUTH) > psnr(SEEN, TRUTH) + 3
    learnt = fej.VaryingBlur(nn.Parameter(BLUR.kernels.clone()))
    small = SEEN[None, :, :48, :48]
    layer = fej.Deblur(learnt, prior="tv", iterations=2, noise=0.02, check=False)
    layer(small).square().sum().backward()
    assert "kernel.kernels" in layer.state_dict() and learnt.kernels.grad.abs().sum() > 0


def test_the_kernel_of_a_stack_may_change_with_depth():
    profiles = (-0.5 * (torch.arange(-4, 5) / torch.tensor([[0.6], [1.6]])) ** 2).softmax(1)
    kernels = profiles[:, :, None, None] * profiles[:, None, :, None] * profiles[:, None, None]
    blur, light = fej.VaryingBlur(kernels[:, None, None]), torch.full((24, 24, 24), 20.0)
    light[[5, 18], 12, 12] += 20_000
    seen = torch.poisson(blur(light[None])[0].relu(), torch.Generator().manual_seed(0))
    x = fej.deblur(seen, blur, gain=1.0).x
    assert min(x[5, 12, 12], x[18, 12, 12]) > 8 * seen[18, 12, 12]


def test_a_region_is_that_part_of_the_whole_result():
    whole, part = (fej.deblur(SEEN, BLUR, prior="tv", region=r) for r in (None, (90, 100, 40, 30)))
    assert part.noise == whole.noise and psnr(part.x, whole.x[:, 100:130, 90:130]) > 45
    with pytest.raises(ValueError, match="160 wide"):
        fej.deblur(SEEN, BLUR, region=(150, 0, 20, 20))


def test_blocks_are_lazy_and_agree_with_one_piece():
    array = pytest.importorskip("dask.array")
    kernel, generator = fej.gaussian_kernel(1.0, dims=3), torch.Generator().manual_seed(0)
    light = 20.0 + 3000 * (torch.rand(12, 72, 100, generator=generator) < 0.002)
    counts = torch.poisson(fej.Blur(kernel)(light).relu(), generator)
    reads = []

    def read(block):
        reads.append(block.shape)
        return block

    source = array.from_array(counts.numpy(), 40).map_blocks(read, meta=counts.numpy()[:0])
    lazy = fej.deblur_blocks(source, kernel, block=64)
    assert not reads and lazy.numblocks == (1, 2, 3)
    blocks = torch.from_numpy(lazy.compute(scheduler="synchronous"))
    whole = fej.deblur(counts, kernel).x
    assert psnr(blocks / whole.max(), whole / whole.max()) > 50
    assert abs(blocks.sum() / whole.sum() - 1) < 0.005


def test_a_stack_keeps_its_background_around_a_bright_body():
    z, y, x = torch.meshgrid(*(torch.arange(n) - n / 2 for n in (12, 80, 80)), indexing="ij")
    light = 2000.0 + 30_000 * (z.abs() < 3) * (y.hypot(x) < 10)
    true, given = (fej.gaussian_kernel((2.0, width, width)) for width in (1.5, 1.9))
    seen = torch.poisson(fej.Blur(true)(light), torch.Generator().manual_seed(0))
    assert fej.deblur(seen, given, gain=1.0, offset=0.0).x.min() > 1800
