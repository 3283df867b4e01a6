"""Wide-field stacks of photon counts, beside RedLionfish."""

import statistics
from functools import partial

import numpy as np
import torch
from torch import Tensor

import torchfej as fej
from benchmarks.measuring import psnr, seconds, table

_OFFSET, _MARGIN = 100, (6, 16, 16)


def report(device: str) -> str:
    from RedLionfishDeconv import doRLDeconvolutionFromNpArrays

    kernel, (seen, truth) = wide_field(), simulated_stack((32, 128, 128))

    def richardson_lucy(steps: int) -> np.ndarray:
        light = (seen - _OFFSET).clamp_min(0).numpy()
        return _OFFSET + doRLDeconvolutionFromNpArrays(
            light, kernel.numpy(), niter=steps, method="cpu"
        )

    jobs = {
        "blurred input": lambda: seen,
        "torchfej": lambda: fej.deblur(seen.to(device), kernel.to(device)).x,
        "RedLionfish, 30 steps": partial(richardson_lucy, 30),
        "RedLionfish, 100 steps": partial(richardson_lucy, 100),
    }
    # In turn, so that the machine's changing load falls on all alike.
    rounds = [
        {name: seconds(job, 1, warm_up=False) for name, job in jobs.items()} for _ in range(5)
    ]
    peak, times = truth.max(), {name: statistics.median(r[name] for r in rounds) for name in jobs}
    rows = [
        [
            name,
            f"{psnr(torch.as_tensor(job()).cpu() / peak, truth / peak):.1f}",
            f"{times[name]:.2f}",
        ]
        for name, job in jobs.items()
    ]
    return table("A 32 x 128 x 128 stack", ["solver", "PSNR (dB)", "seconds"], rows)


def wide_field() -> Tensor:
    return fej.optical_kernel(1.2, 520, 1.33, (250, 90, 90), size=(31, 63, 63))


def simulated_stack(shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Threads and spots, with light from outside the stack. The brightest voxel has 300 photons."""
    generator, sides = (
        torch.Generator().manual_seed(0),
        torch.tensor(shape) + 2 * torch.tensor(_MARGIN),
    )
    scene, along = torch.zeros(*sides), torch.linspace(0, 1, 600)[:, None]
    for first, middle, final in torch.rand(25, 3, 3, generator=generator) * (sides - 1):
        path = first.lerp(middle, along).lerp(middle.lerp(final, along), along)
        scene[*path.long().T] = 1
    scene[*(torch.rand(40, 3, generator=generator) * sides).long().T] = 4
    scene = fej.Blur(fej.gaussian_kernel(0.7, dims=3), "zero")(scene).relu()
    blurred = fej.Blur(wide_field(), "zero")(scene).relu()
    frame, scale = tuple(slice(margin, -margin) for margin in _MARGIN), 300 / blurred.max()
    photons = torch.poisson(scale * blurred[frame], generator)
    seen = photons + _OFFSET + 2 * torch.randn(photons.shape, generator=generator)
    return seen.round(), scale * scene[frame] + _OFFSET
