import pytest
import torch

import torchfej as fej
from benchmarks.measuring import psnr
from tests.support.photographs import KERNEL, shot
from torchfej.core.windows import windows
from torchfej.imaging.tiles import default_tile, values_at_once


@pytest.mark.parametrize("prior", ["tv", "learned"])
def test_tiles_leave_no_seams(prior):
    seen, _ = shot(side=256)
    tiled, whole = (fej.deblur(seen, KERNEL, prior=prior, tile=tile) for tile in (128, 512))
    assert torch.equal(tiled.noise, whole.noise)
    assert 50 < psnr(tiled.x, whole.x) < 140


@pytest.mark.parametrize(("noise", "moves"), [(0.02, False), (0.008, True)])
def test_a_large_image_certified_in_windows_lies_in_the_whole_images_ball(noise, moves):
    seen = 0.1 + 0.8 * shot("chelsea", 170, 0.0125)[0]  # nothing is clipped
    result = fej.deblur(seen[None], KERNEL, noise=noise, prior="tv", tile=32)
    assert result.converged.all() and bool(result.iterations > 0) == moves
    inner = seen[:, 5:-5, 5:-5]
    radius = fej.noise_radius(inner.numel(), sigma=noise, confidence=0.99)
    assert fej.ResidualBall(fej.Blur(KERNEL, "valid"), inner, radius).violation(result.x) < 1e-5


@pytest.mark.slow
def test_windows_report_the_whole_images_violation_and_pass_gradients_on():
    seen = (0.1 + 0.8 * shot("chelsea", 170, 0.02)[0]).requires_grad_()
    whole, tiled = (fej.deblur(seen, KERNEL, noise=1e-3, prior="tv", tile=n) for n in (512, 32))
    assert not tiled.converged.any()
    torch.testing.assert_close(tiled.violation, whole.violation, rtol=1e-2, atol=0)
    torch.testing.assert_close(tiled.misfit, whole.misfit, rtol=1e-2, atol=0)
    one, other = (torch.autograd.grad(each.x.square().sum(), seen)[0] for each in (tiled, whole))
    assert (one - other).norm() < 0.15 * other.norm()


def test_an_accelerator_gets_a_large_image_in_fewer_pieces_than_a_cpu():
    shape, sides = (1, 3, 3000, 4000), (default_tile(torch.device(d), 2) for d in ("cpu", "cuda"))
    on_cpu, on_gpu = (len(windows(shape, [side] * 2, [32] * 2)) for side in sides)
    assert on_cpu > on_gpu > 1


@pytest.mark.parametrize(("free", "values"), [(80e9, 2**26), (8e9, 2**23), (0.1e9, 2**20)])
def test_a_gpus_tiles_follow_its_free_memory(free, values, monkeypatch):
    answers = {"is_available": True, "memory_reserved": 5, "memory_allocated": 5}
    for name, answer in (answers | {"mem_get_info": (int(free), 80 * 10**9)}).items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    assert values_at_once(torch.device("cuda")) == values
