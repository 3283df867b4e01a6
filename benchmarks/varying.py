"""A blur that varies: beside one kernel, and its operator beside deepinv's."""

from functools import partial

import torch
from torch import Tensor

import torchfej as fej
from benchmarks.measuring import psnr, seconds, table
from benchmarks.problems import DATA, enlarged
from torchfej.core.colour import light_to_srgb, srgb_to_light
from torchfej.operators.transfers import reusing_transfers

_SIDE = 1024


def report(device: str) -> str:
    return _deblurring(device) + "\n" + _operators(device)


def turning(nodes: int, longest: float = 19) -> Tensor:
    """The streaks of a camera that turned about the centre of the frame."""
    places, kernels = torch.linspace(-1, 1, nodes), torch.zeros(nodes, nodes, 21, 21)
    for row, down in enumerate(places):
        for column, across in enumerate(places):
            length = max(0.5, longest * float(down.hypot(across)) / 2**0.5)
            streak = fej.motion_kernel(length, float(across.atan2(down).rad2deg()))
            top, left = ((21 - side) // 2 for side in streak.shape)
            kernels[row, column, top : 21 - top, left : 21 - left] = streak
    return kernels


def _deblurring(device: str) -> str:
    truth = enlarged(fej.read_image(DATA / "chelsea.png"), _SIDE, _SIDE).clamp(0, 1).to(device)
    blur = fej.VaryingBlur(turning(5), "reflect").to(device)
    noise = 0.01 * torch.randn(truth.shape, generator=torch.Generator().manual_seed(0)).to(device)
    images = {"srgb": light_to_srgb(blur(srgb_to_light(truth))), "linear": blur(truth)}
    rows = []
    for light, blurred in images.items():
        seen = (blurred + noise).clamp(0, 1)
        run = partial(fej.deblur, seen, light=light, value_range=(0, 1))
        results: list[Tensor] = []
        fej.deblur(seen[:, :64, :64], blur.kernel[0, 0], light=light, value_range=(0, 1))
        one, varying = (
            seconds(lambda: results.append(run(each).x), 1, warm_up=False)  # noqa: B023
            for each in (blur.kernel[0, 0], blur)
        )
        seams = psnr(results[1], run(blur, tile=_SIDE).x.cpu())
        figures = psnr(seen, truth.cpu()), psnr(results[1], truth.cpu()), seams
        rows.append([light, f"{one:.2g}", f"{varying / one:.2f}x", *(f"{x:.1f}" for x in figures)])
    header = ["light", "one kernel: seconds", "5 x 5 kernels", "input (dB)", "result (dB)"]
    return table(
        f"Deblurring {_SIDE} x {_SIDE} colour pixels", [*header, "tiles against none (dB)"], rows
    )


@torch.no_grad()
@reusing_transfers()
def _operators(device: str) -> str:
    from deepinv.physics import SpaceVaryingBlur

    x, rows = torch.rand(1, 1, _SIDE, _SIDE, device=device), []
    one = fej.Blur(turning(2)[0, 0]).to(device)
    unit = seconds(partial(one, x))
    for nodes in (3, 5, 9):
        blur = fej.VaryingBlur(turning(nodes)).to(device)
        places = torch.linspace(0, nodes - 1, _SIDE, device=device)
        tents = (1 - (places - torch.arange(nodes, device=device)[:, None]).abs()).relu()
        peer = SpaceVaryingBlur(
            filters=blur.kernels.flatten(0, 1)[None, None],
            multipliers=(tents[:, None, :, None] * tents[:, None]).flatten(0, 1)[None, None],
            padding="circular",
            use_fft=True,
            device=device,
        )
        ours, theirs = seconds(partial(blur, x)), seconds(partial(peer.A, x), 2)
        apart = float((blur(x) - peer.A(x)).abs().max())
        rows.append(
            [f"{nodes} x {nodes}", f"{ours / unit:.1f}x", f"{theirs / ours:.1f}x", f"{apart:.0e}"]
        )
    header = ["nodes", "time over one kernel's", "deepinv's time over ours", "largest difference"]
    return table(f"The operator on {_SIDE} x {_SIDE} pixels", header, rows)
