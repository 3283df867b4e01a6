"""What a GPU would be asked: operations, each a launch, and reads, each a wait for the device."""

from collections.abc import Callable
from unittest import mock

import torch

import torchfej as fej
from benchmarks.measuring import table
from benchmarks.problems import ImageProblem, SignalProblem, grey, photographed, shake_kernel
from benchmarks.watching import Operations, Waits
from torchfej.engine import loop


def report(device: str) -> str:
    image, signal = ImageProblem.feasible_cases(1)[0], SignalProblem.simulate(0)
    rows = [
        ["operations in a step of the paper's image", _operations_per_step(image, device)],
        ["operations in a step of the paper's signal", _operations_per_step(signal, device)],
        [
            "host reads in 100 steps with 3 checks, 1,000 with 3, and 1,000 with 21",
            _reads_of_the_papers_method(image, device),
        ],
        *_reads_of_deblurring(device),
    ]
    return table("Operations and host reads", ["quantity", "count"], rows)


def _operations_per_step(problem: ImageProblem | SignalProblem, device: str) -> int:
    sets, x0, counts = problem.sets(device), torch.zeros_like(problem.truth, device=device), []
    for steps in (4, 5):
        with Operations() as operations:
            fej.solve(sets, x0, tol=0, max_iter=steps)
        counts.append(len(operations.names))
    return counts[1] - counts[0]


def _reads_of_the_papers_method(problem: ImageProblem, device: str) -> str:
    sets, x0, counts = problem.sets(device), torch.zeros_like(problem.truth, device=device), []
    for steps, every in ((100, 50), (1000, 500), (1000, 50)):
        with mock.patch.object(loop, "read_on_host", wraps=loop.read_on_host) as reads:
            fej.solve(sets, x0, method="extrapolated", max_iter=steps, check_every=every)
        counts.append(str(reads.call_count))
    return ", ".join(counts)


def _reads_of_deblurring(device: str) -> list[list[object]]:
    kernel = shake_kernel()
    batch = photographed(grey("camera"), kernel, 0.01)[0].repeat(4, 1, 1, 1).to(device)
    checked, unchecked = (fej.Deblur(kernel, check=check).to(device) for check in (True, False))
    return [
        ["host reads in a default `deblur` of a batch", _reads(lambda: checked(batch))],
        ["the same with `check=False`", _reads(lambda: unchecked(batch))],
    ]


def _reads(job: Callable[[], object]) -> int:
    job()  # the first call also loads the weights
    with Waits() as waits:
        job()
    return len(waits.calls)
