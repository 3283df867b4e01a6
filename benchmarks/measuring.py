"""Clocks, the unit of time, peak memory and tables."""

import itertools
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch

# Another library's idle threads spin for half a second, and take a core from whatever runs next.
SETTLING_SECONDS = 1.0


def clock() -> float:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def seconds(job: Callable[[], object], repeats: int = 5, warm_up: bool = True) -> float:
    """The median time."""
    if warm_up:
        job()
    times = []
    for _ in range(repeats):
        start = clock()
        job()
        times.append(clock() - start)
    return statistics.median(times)


def fft_pair(device: str, shape: Sequence[int] = (256, 256), dims: int = 2) -> float:
    """Seconds for one real FFT and its inverse in float32: the unit that times are given in."""
    x, axes = torch.rand(*shape, device=device), tuple(range(-dims, 0))
    return seconds(lambda: torch.fft.irfftn(torch.fft.rfftn(x, dim=axes), dim=axes), repeats=41)


def timed(
    job: Callable[[], object], device: str, repeats: int = 5, beside_peers: bool = False
) -> tuple[float, float]:
    """Seconds, and the same in FFT pairs of a 256 x 256 image timed just before and after."""

    def unit() -> float:
        start = clock()
        while beside_peers and clock() - start < SETTLING_SECONDS:
            fft_pair(device)
        return fft_pair(device)

    before, taken, after = unit(), seconds(job, repeats), unit()
    return taken, 2 * taken / (before + after)


def peak_megabytes() -> float:
    """The most memory that this process has held, torch's own included."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def in_fresh_process(function: Callable[..., Any], *arguments: object) -> Any:
    """A peak can only rise, so each measurement of memory needs a process of its own."""
    # A fork server is small; a process started from this one would inherit its peak.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([])
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


def psnr(x: Any, truth: torch.Tensor) -> float:
    x = torch.as_tensor(x).cpu().reshape(truth.shape).clamp(0, 1)
    return float(-10 * (x - truth).square().mean().log10())


def aligned_psnr(x: Any, truth: torch.Tensor, reach: int = 10) -> float:
    """At the best shift, in quarter pixels, since an estimated kernel may sit anywhere."""
    x = torch.as_tensor(x).cpu().reshape(truth.shape).clamp(0, 1)
    truth = truth[..., reach:-reach, reach:-reach]
    height, width = truth.shape[-2:]

    def at(top: float, left: float) -> float:
        row, column = int(top), int(left)
        near = x[..., row : row + height + 1, column : column + width + 1]
        near = near[..., :-1, :].lerp(near[..., 1:, :], top - row)
        return psnr(near[..., :-1].lerp(near[..., 1:], left - column), truth)

    whole = max(itertools.product(range(1, 2 * reach - 1), repeat=2), key=lambda place: at(*place))
    quarters = ([place + quarter / 4 for quarter in range(-2, 3)] for place in whole)
    return max(at(*place) for place in itertools.product(*quarters))


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(map(str, row))} |\n" for row in lines)
