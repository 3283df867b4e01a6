"""Deblurring beside deepinv, pyproximal and scikit-image."""

import statistics
from collections.abc import Callable
from functools import partial

import deepinv
import numpy as np
import pylops
import pyproximal
import scipy.fft
import torch
from pyproximal.optimization.primaldual import PrimalDual
from skimage import restoration
from torch import Tensor
from torch.nn import functional as F

import torchfej as fej
from benchmarks.measuring import psnr, table, timed
from benchmarks.problems import DATA, enlarged, grey, photographed, shake_kernel
from benchmarks.race import Race, Watch
from torchfej.estimates.observation import Observation
from torchfej.priors.total_variation import weight_for

NOISE = 0.01
_ENDLESS = 10**6


def total_variation(device: str) -> Race:
    """The peers minimise torchfej's objective, with its weight, from the same blurred image."""
    kernel, side = shake_kernel(), 272
    seen, truth = photographed(enlarged(grey("camera"), side, side)[None], kernel, NOISE)
    margin = len(kernel) // 2
    deblur = partial(fej.deblur, seen.to(device), kernel.to(device), prior="tv")
    result, contrast = deblur(), Observation.of(seen).contrast
    weight = float(contrast * weight_for(result.noise.cpu() / contrast, channels=1))
    start = F.pad(seen, (margin,) * 4, mode="replicate")

    def score(x: Tensor | np.ndarray) -> float:
        x = torch.as_tensor(x).reshape(-1, int(x.reshape(-1).shape[0] ** 0.5))
        return psnr(x if len(x) < side else x[margin:-margin, margin:-margin], truth)

    title = "Total variation, to within 0.1 dB of torchfej's PSNR"
    race = Race(title, "PSNR (dB)", score, score(result.x) - 0.1, higher_is_better=True, limit=10)
    race.enter("torchfej", {'prior="tv"': lambda watch: watch(deblur().x)})

    def fista(inner: int, tau: float, watch: Watch) -> None:
        physics = deepinv.physics.Blur(kernel[None, None], "valid", use_fft=True, device=device)
        prior = deepinv.optim.TVPrior()
        prior.TVModel = deepinv.models.TVDenoiser(tau=tau, n_it_max=inner)
        proximal = prior.prox
        prior.prox = lambda *args, **kwargs: _watched(proximal(*args, **kwargs), watch)
        solver = deepinv.optim.FISTA(
            deepinv.optim.L2(), prior, lambda_reg=weight, stepsize=1.3, max_iter=_ENDLESS
        )
        with torch.no_grad():
            solver(seen.to(device), physics, init=(start.to(device),) * 2)

    def primal_dual(balance: float, scale: float, watch: Watch) -> None:
        gradient = scale * pylops.Gradient((side, side), kind="forward", dtype="float32")
        operator = pylops.VStack([_valid_blur(kernel.numpy(), side), gradient], dtype="float32")
        terms = [pyproximal.L2(b=seen.numpy().ravel()), pyproximal.L21(2, weight / scale)]
        dual = pyproximal.VStack(terms, nn=[seen.numel(), 2 * side**2])
        step = 0.99 / max(1, 8**0.5 * scale)  # the blur and the gradient peak at opposite ends
        box, x0 = pyproximal.Box(0), start.numpy().ravel()
        PrimalDual(
            box, dual, operator, x0, step * balance, step / balance, niter=_ENDLESS, callback=watch
        )

    grid = [(1, 1.0), (2, 1.0), (1, 0.7), (3, 0.3)]
    race.enter(
        "deepinv FISTA",
        {f"{n} x inner step {s}, outer step 1.3": partial(fista, n, s) for n, s in grid},
    )
    stock = {"20 x inner step 0.01, its default": partial(fista, 20, 0.01)}
    race.enter("deepinv FISTA, untuned", stock)
    grid = [(20, 0.3), (10, 0.3), (30, 0.35), (14, 0.35), (20, 0.1)]
    solvers = {f"step ratio {b}^2, gradient x {s}": partial(primal_dual, b, s) for b, s in grid}
    race.enter("pyproximal primal-dual", solvers)
    return race


def defaults(device: str) -> str:
    """scikit-image gets a tapered border and, for each image, the setting with the best PSNR."""
    images = [grey("camera"), grey("chelsea"), fej.read_image(DATA / "chelsea.png")]
    blurs = {"shake": (shake_kernel(), NOISE), "noisy": (shake_kernel(27), 3 * NOISE)}
    blurs["soft"] = fej.gaussian_kernel(1.6), NOISE
    rows = []
    for name, (method, settings) in _methods(device).items():
        qualities = []
        for kernel, noise in blurs.values():
            shots = [photographed(image, kernel, noise) for image in images]
            best = [max(psnr(method(y, kernel, s), truth) for s in settings) for y, truth in shots]
            qualities.append(f"{statistics.mean(best):.2f}")
        kernel = shake_kernel()
        seen, truth = photographed(enlarged(images[0], 272, 272), kernel, NOISE)
        setting = max(settings, key=lambda s: psnr(method(seen, kernel, s), truth))
        taken, pairs = timed(partial(method, seen, kernel, setting), device, 9, beside_peers=True)
        rows.append([name, *qualities, f"{taken:.3f}", f"{pairs:.0f}"])
    header = ["method", *(f"{name} (dB)" for name in blurs), "seconds", "FFT pairs"]
    return table("Deblurring; the time is for a grey 256 x 256 image", header, rows)


def _methods(device: str) -> dict[str, tuple[Callable[..., object], list[object]]]:
    def ours(seen: Tensor, kernel: Tensor, prior: str) -> Tensor:
        return fej.deblur(seen.to(device), kernel.to(device), prior=prior).x

    def tapered(function: Callable[..., np.ndarray], seen: Tensor, kernel: Tensor, setting: float):
        margin = len(kernel) - 1
        planes = [
            function(
                np.pad(plane, margin, "linear_ramp", end_values=plane.mean()),
                kernel.numpy(),
                setting,
            )
            for plane in seen.numpy()
        ]
        return np.stack(planes)[:, margin:-margin, margin:-margin]

    return {
        "blurred input": (lambda seen, kernel, setting: seen, [None]),
        "scikit-image Wiener": (
            partial(tapered, restoration.wiener),
            list(np.geomspace(1e-3, 1, 13)),
        ),
        "scikit-image Richardson-Lucy": (
            partial(tapered, restoration.richardson_lucy),
            [6, 12, 25, 50],
        ),
        "torchfej, total variation": (ours, ["tv"]),
        "torchfej, default": (ours, ["learned"]),
    }


def _watched(x: Tensor, watch: Watch) -> Tensor:
    watch(x)
    return x


def _valid_blur(kernel: np.ndarray, side: int) -> pylops.LinearOperator:
    """By real FFTs with the kernel's transform kept, which is faster than pylops' own."""
    lost, workers = len(kernel) - 1, torch.get_num_threads()
    shape = (scipy.fft.next_fast_len(side, real=True),) * 2
    transfer = scipy.fft.rfft2(kernel, shape)

    def convolve(x: np.ndarray, factor: np.ndarray) -> np.ndarray:
        spectrum = scipy.fft.rfft2(x, shape, workers=workers) * factor
        return scipy.fft.irfft2(spectrum, shape, workers=workers)[:side, :side]

    return pylops.FunctionOperator(
        lambda x: convolve(x.reshape(side, side), transfer)[lost:, lost:].ravel(),
        lambda y: convolve(np.pad(y.reshape(side - lost, -1), (lost, 0)), transfer.conj()).ravel(),
        (side - lost) ** 2,
        side**2,
        dtype="float32",
    )
