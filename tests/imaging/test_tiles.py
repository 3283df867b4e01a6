import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchfej as fej
from benchmarks.measuring import psnr
from tests.support.photographs import KERNEL, shot
from torchfej.imaging import certificate
from torchfej.imaging.tiles import default_tile, tiles_of
from torchfej.operators.spans import spans


@given(st.integers(1, 3000), st.integers(1, 600), st.integers(1, 90))
def test_spans_cover_an_axis_once_with_context_on_the_networks_grid(size, side, overlap):
    parts = spans(size, side, overlap, grid=8)
    assert [i for part in parts for i in range(size)[part.keep]] == list(range(size))
    for read, keep in parts:
        assert read.start % 8 == 0
        assert read.start <= max(0, keep.start - overlap)
        assert read.stop >= min(size, keep.stop + overlap)


@pytest.mark.parametrize("prior", ["tv", "learned"])
def test_tiles_leave_no_seams(prior):
    seen, _ = shot(side=256)
    tiled, whole = (fej.deblur(seen, KERNEL, prior=prior, tile=tile) for tile in (128, 512))
    assert torch.equal(tiled.noise, whole.noise)
    assert 50 < psnr(tiled.x, whole.x) < 140


@pytest.mark.parametrize(("noise", "moves"), [(0.02, False), (0.008, True)])
def test_a_large_image_certified_in_bands_lies_in_the_whole_images_ball(noise, moves, monkeypatch):
    monkeypatch.setattr(certificate, "_LARGE", 100)
    seen = 0.1 + 0.8 * shot("chelsea", 64, 0.0125)[0]  # nothing is clipped
    result = fej.deblur(seen[None], KERNEL, noise=noise, prior="tv")
    assert result.converged.all() and bool(result.iterations > 0) == moves
    inner = seen[:, 5:-5, 5:-5]
    radius = fej.noise_radius(inner.numel(), sigma=noise, confidence=0.99)
    assert fej.ResidualBall(fej.Blur(KERNEL, "valid"), inner, radius).violation(result.x) < 1e-5


def test_bands_report_the_whole_images_violation_and_pass_gradients_on(monkeypatch):
    seen = (0.1 + 0.8 * shot("chelsea", 64, 0.02)[0]).requires_grad_()
    whole = fej.deblur(seen, KERNEL, noise=1e-3, prior="tv")
    monkeypatch.setattr(certificate, "_LARGE", 100)
    banded = fej.deblur(seen, KERNEL, noise=1e-3, prior="tv")
    assert not banded.converged.any()
    torch.testing.assert_close(banded.violation, whole.violation.detach(), rtol=1e-3, atol=0)
    slopes = (torch.autograd.grad(each.x.square().sum(), seen)[0] for each in (banded, whole))
    torch.testing.assert_close(*slopes, rtol=1e-3, atol=1e-3)


@settings(max_examples=30, deadline=None)
@given(st.lists(st.integers(1, 70), min_size=2, max_size=3), st.integers(1, 9), st.integers(8, 99))
def test_tiles_are_blended_without_a_step_and_add_up_to_the_image(sides, taps, side):
    sides = sides if len(sides) == 3 else [4 * each for each in sides]
    image = torch.rand(1, 1, *sides, generator=torch.Generator().manual_seed(0))
    same, patchwork = torch.zeros(2, *image.shape)
    for number, tile in enumerate(tiles_of(image, [taps] * len(sides), side, [0])):
        tile.add_to(same, image[tile.read])
        tile.add_to(patchwork, torch.full_like(image[tile.read], number % 2))
    torch.testing.assert_close(same, image)
    steps = (patchwork.diff(dim=axis) for axis in range(2, image.ndim) if image.shape[axis] > 1)
    assert all(step.abs().max() < 0.13 for step in steps)


def test_an_accelerator_gets_a_large_image_in_fewer_pieces_than_a_cpu():
    counts = []
    for device in ("cpu", "meta"):
        image = torch.empty(1, 1, 1, 1, device=device).expand(1, 3, 3000, 4000)
        counts.append(len(tiles_of(image, (17, 17), default_tile(image.device, 2), [None])))
    assert counts[0] > 3 * counts[1] > 3
