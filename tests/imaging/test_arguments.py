import math

import pytest
import torch

import torchfej as fej
from benchmarks.measuring import psnr
from tests.support.photographs import KERNEL, shot

SEEN = shot("chelsea", 42)[0]


def restore(image, kernel=KERNEL, **options):
    return fej.deblur(image, kernel, **{"prior": "tv", "iterations": 4} | options).x


@pytest.mark.parametrize("lead", [(), (1,), (2, 1), (2, 2, 1), (0, 1)])
def test_the_shape_is_kept(lead):
    result = restore(SEEN[0].expand(*lead, 32, 32))
    torch.testing.assert_close(result, restore(SEEN[0]).expand(*lead, 32, 32))


@pytest.mark.parametrize("prior", ["tv", "learned"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
def test_the_dtype_is_kept(prior, dtype):
    result = restore(SEEN.to(dtype), prior=prior)
    assert result.dtype == dtype and psnr(result.float(), restore(SEEN, prior=prior)) > 40


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16])
def test_integers_are_scaled(dtype):
    assert psnr(restore((SEEN * torch.iinfo(dtype).max).round().to(dtype)), restore(SEEN)) > 80


def test_the_memory_layout_does_not_matter_and_inputs_are_untouched():
    strided = SEEN[None].contiguous(memory_format=torch.channels_last)
    kernel, state = 3 * KERNEL, torch.get_rng_state()
    assert psnr(restore(strided, kernel, prior="learned"), restore(SEEN, prior="learned")) > 55
    assert torch.equal(strided[0], SEEN) and torch.equal(kernel, 3 * KERNEL)
    assert torch.equal(state, torch.get_rng_state())


def test_arrays_are_taken_in_any_byte_order_and_direction():
    upside_down = SEEN.flip(1).numpy().astype(">f4")
    assert torch.equal(restore(upside_down[:, ::-1], KERNEL.numpy()), restore(SEEN))


def test_a_measured_kernel_may_be_slightly_negative():
    assert psnr(restore(SEEN, KERNEL - 2e-5), restore(SEEN)) > 45


@pytest.mark.parametrize(
    ("image", "kernel", "options", "cause"),
    [
        (SEEN.permute(1, 2, 0), KERNEL, {}, "channels first"),
        (SEEN, torch.tensor([[1.0, -1.0]]), {}, "sums to zero"),
        (SEEN, torch.zeros(3, 3), {}, "sums to zero"),
        (SEEN, torch.full((3, 3), math.nan), {}, "NaN"),
        (SEEN, KERNEL, {"light": "gamma"}, "light must be"),
        (255 * SEEN, KERNEL, {"light": "srgb"}, "Scale it to"),
        (SEEN, KERNEL, {"light": "srgb", "gain": 1}, "linear data"),
        (SEEN, KERNEL, {"noise": 0.01, "gain": 1}, "Give either"),
        ((255 * SEEN).byte(), KERNEL, {"gain": 4}, "looks like counts"),
        (SEEN, KERNEL, {"gain": 0}, "gain must be"),
        (SEEN, KERNEL, {"offset": math.nan}, "offset must be"),
        (SEEN, torch.ones(2, 3, 3), {}, "does not fit"),
        (SEEN, KERNEL.to("meta"), {}, "one device"),
        (SEEN.long(), KERNEL, {}, "uint8"),
        (SEEN.tolist(), KERNEL, {}, "tensor or an array"),
        (SEEN[0, 0], KERNEL, {}, "needs 2 sides"),
        (SEEN, KERNEL, {"noise": -1}, "noise"),
        (SEEN, KERNEL, {"noise": torch.ones(2)}, "one for each image"),
        (SEEN, KERNEL, {"prior": "wiener"}, "prior must be"),
        (SEEN, KERNEL, {"prior": 3}, "prior must be"),
        (SEEN, torch.ones(2, 3, 3), {}, "dims=3"),
        (SEEN, KERNEL, {"smoothness": 0}, "smoothness"),
        (SEEN, KERNEL, {"value_range": (1, 0)}, "value_range"),
    ],
)
def test_bad_input_is_refused_with_its_cause(image, kernel, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        restore(image, kernel, **options)


@pytest.mark.parametrize("prior", ["tv", "learned"])
def test_no_device_is_hard_coded(prior, monkeypatch):
    reads = iter([[[1.0], [math.inf], [1.0]]] * 2 + [[[0.0], [math.inf], [1.0]]])
    monkeypatch.setattr("torchfej.engine.loop.read_on_host", lambda values: next(reads))
    result = fej.deblur(SEEN.to("meta"), KERNEL, prior=prior)
    assert result.x.is_meta and result.x.shape == SEEN.shape and result.noise.is_meta


@pytest.mark.parametrize("depth", [3, 4])
def test_a_thin_stack_with_batch_and_channel_is_a_stack(depth):
    stack, kernel = SEEN.repeat(2, 1, 1)[:depth], torch.ones(3, 3, 3)
    assert torch.equal(restore(stack[None, None], kernel)[0, 0], restore(stack, kernel, dims=3))


def test_float16_does_not_overflow():
    result = restore((SEEN / SEEN.max() * 65000).half(), iterations=24)
    assert result.max() == torch.finfo(torch.float16).max


def test_an_empty_batch_may_have_a_kernel_for_each_image():
    assert restore(SEEN[None][:0], KERNEL[None, None][:0]).shape == (0, 3, 32, 32)
