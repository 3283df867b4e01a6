"""Each image gets the kernel that was meant for it, or the shape is refused."""

import pytest
import torch

import torchfej as fej
from benchmarks.measuring import psnr
from tests.support.photographs import shot

FRAME = shot("chelsea", 42)[0]
KERNELS = torch.rand(6, 1, 3, 3, generator=torch.Generator().manual_seed(0)) ** 4


def restore(image, kernel, **options):
    return fej.deblur(image, kernel, prior="tv", iterations=3, noise=0.02, **options).x


@pytest.mark.parametrize(
    ("kernel", "order"),
    [
        (KERNELS.view(2, 3, 1, 3, 3), [0, 1, 2, 3, 4, 5]),
        (KERNELS, [0, 1, 2, 3, 4, 5]),
        (KERNELS[:2, None], [0, 0, 0, 1, 1, 1]),
        (KERNELS[:2], [0, 0, 0, 1, 1, 1]),
        (KERNELS[None, :3], [0, 1, 2, 0, 1, 2]),
        (KERNELS[:3], [0, 1, 2, 0, 1, 2]),
        (list(KERNELS[:, 0]), [0, 1, 2, 3, 4, 5]),
    ],
)
@pytest.mark.parametrize("channels", [1, 3])
def test_a_video_takes_kernels_by_clip_or_frame(kernel, order, channels):
    frame = FRAME[:channels]
    video = restore(frame.expand(2, 3, -1, -1, -1), kernel).flatten(0, 1)
    torch.testing.assert_close(video, restore(frame.expand(6, -1, -1, -1), KERNELS[order]))


@pytest.mark.parametrize(
    ("images", "kernel", "readings"),
    [
        ((3,), (3,), r"\(3, 1, 5, 5\).*\(1, 3, 5, 5\)"),
        ((2, 3), (3,), r"\(3, 1, 5, 5\).*\(1, 3, 5, 5\)"),
        ((2, 2), (2, 1), r"\(2, 1, 1, 5, 5\).*\(1, 2, 1, 5, 5\)"),
        ((1, 5), (5,), "dims=3.*dims=2"),
        ((1, 2), (1, 2, 3), "dims=3.*dims=2"),
    ],
)
def test_a_shape_with_two_readings_is_refused_with_both(images, kernel, readings):
    with pytest.raises(ValueError, match=f"two readings.*{readings}"):
        restore(FRAME.expand(*images, -1, -1, -1), torch.ones(*kernel, 5, 5))


@pytest.mark.parametrize("check", [True, False])
def test_a_list_holds_a_kernel_of_any_size_for_each_image(check):
    kernels = [fej.gaussian_kernel(1.0), torch.ones(2, 5), torch.rand(3, 4, 1) + 1]
    batch, options = FRAME.expand(3, -1, -1, -1), {"prior": "tv", "noise": 0.03, "check": check}
    listed = fej.Deblur(**options)(batch, kernels)
    assert torch.equal(listed, fej.Deblur(kernels, **options)(batch))
    for own, kernel in zip(listed, kernels, strict=True):
        assert psnr(own[:, 4:-4, 4:-4], fej.Deblur(kernel, **options)(FRAME)[:, 4:-4, 4:-4]) > 48


def test_a_list_serves_stacks():
    stacks, kernels = FRAME.repeat(2, 1, 2, 1, 1), [torch.ones(3, 1, 2), torch.ones(1, 3, 3)]
    used = fej.deblur(stacks, kernels, iterations=1).kernel
    assert used.shape == (2, 1, 3, 3, 3) and (used > 0).sum((1, 2, 3, 4)).tolist() == [6, 9]


@pytest.mark.parametrize(
    ("kernels", "cause"),
    [([KERNELS[0]] * 3, "3 kernels for 2 images"), ([KERNELS[:3, 0], KERNELS[:2, 0]], "shapes")],
)
def test_a_list_that_does_not_fit_is_refused(kernels, cause):
    with pytest.raises(ValueError, match=cause):
        restore(FRAME.expand(2, -1, -1, -1), kernels)


def test_a_layer_takes_a_mask_and_a_region():
    mask, spoilt = torch.ones(32, 32, dtype=torch.bool), FRAME.clone()
    mask[8:12, 8:20], spoilt[:, 8:12, 8:20] = False, 0.9
    expected = fej.deblur(FRAME, KERNELS[0, 0], mask=mask).x
    assert torch.equal(fej.Deblur(KERNELS[0, 0], mask=mask)(spoilt), expected)
    assert torch.equal(fej.Deblur(KERNELS[0, 0])(spoilt, mask=mask), expected)
    part = fej.Deblur(KERNELS[0, 0], mask=mask, region=(2, 4, 20, 10))(spoilt)
    assert psnr(part, expected[:, 4:14, 2:22]) > 50
