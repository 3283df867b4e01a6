"""Deblurring without a kernel, beside polyblur and deepinv's blind Richardson-Lucy."""

import importlib.util
import itertools
import statistics
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import torchfej as fej
from benchmarks.measuring import aligned_psnr, in_fresh_process, peak_megabytes, seconds, table
from benchmarks.problems import DATA, enlarged, grey, photographed, shake_kernel

Solver = Callable[[Tensor], Tensor]


def report(device: str) -> str:
    blurs = {
        "shake": shake_kernel(17),
        "long shake": shake_kernel(35),
        "defocus": fej.disk_kernel(3.5),
        "none": torch.ones(1, 1),
    }
    images = grey("camera"), grey("chelsea"), fej.read_image(DATA / "chelsea.png")
    scores: dict[str, list[str]] = {}
    for kernel in blurs.values():
        shots = [photographed(image, kernel, 0.01) for image in images]
        for name, settings in _solvers(kernel, device).items():
            best = (max(aligned_psnr(f(seen), truth) for f in settings) for seen, truth in shots)
            scores.setdefault(name, []).append(f"{statistics.fmean(best):.1f}")
    seen = photographed(enlarged(images[0], 272, 272), blurs["shake"], 0.01)[0]
    rows = [
        [name, *scores[name], f"{seconds(partial(settings[0], seen), 3):.2f}"]
        for name, settings in _solvers(blurs["shake"], device).items()
    ]
    header = ["solver", *(f"{name} (dB)" for name in blurs), "seconds"]
    return table("Without a kernel; the time is for a grey 256 x 256 image", header, rows) + (
        "\n" + _sizes(device)
    )


def _solvers(kernel: Tensor, device: str) -> dict[str, list[Solver]]:
    """The settings of each. The first is timed, and the best for each image is scored."""
    solvers: dict[str, list[Solver]] = {
        "blurred input": [lambda seen: seen],
        "torchfej": [lambda seen: fej.deblur(seen.to(device)).x],
        "torchfej, given the kernel": [lambda seen: fej.deblur(seen.to(device), kernel).x],
        "deepinv BlindRL": [
            partial(_blind_richardson_lucy, kernel.shape, steps, device) for steps in (30, 10, 100)
        ],
    }
    if importlib.util.find_spec("polyblur"):
        settings = itertools.product((3, 1), ((6, 1), (2, 3)))
        solvers["polyblur"] = [partial(_polyblur, n, *filter_, device) for n, filter_ in settings]
    return solvers


def _blind_richardson_lucy(sides: torch.Size, steps: int, device: str, seen: Tensor) -> Tensor:
    from deepinv.optim import BlindRL

    solver = BlindRL(kernel_size=tuple(sides), max_iter=steps, use_fft=True)
    return solver(seen[None].to(device))[0][0]


def _polyblur(rounds: int, alpha: float, beta: float, device: str, seen: Tensor) -> Tensor:
    from polyblur import polyblur_deblurring

    return polyblur_deblurring(seen[None].to(device), rounds, alpha=alpha, beta=beta)[0]


def _sizes(device: str) -> str:
    rows = []
    for height, width in ((800, 800), (3000, 4000)):
        runs = [in_fresh_process(_measure, height, width, blind, device) for blind in (False, True)]
        rows.append([f"{width} x {height}", *(f"{value:.0f}" for run in runs for value in run)])
    header = ["colour image", "seconds with the kernel", "peak MB", "seconds without", "peak MB"]
    return table("What the estimate adds", header, rows)


def _measure(height: int, width: int, is_blind: bool, device: str) -> tuple[float, float]:
    kernel, sharp = shake_kernel(25), fej.read_image(DATA / "chelsea.png")
    seen = torch.stack([enlarged(plane, height + 24, width + 24) for plane in sharp])
    seen = photographed(seen, kernel, 0.01)[0].to(device)
    fej.deblur(seen[:, :128, :128])
    job = partial(fej.deblur, seen, None if is_blind else kernel, light="auto")
    return seconds(job, 1, warm_up=False), peak_megabytes()
