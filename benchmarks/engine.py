"""The engine on the paper's two problems, in FFT pairs."""

import statistics
from functools import partial

import torch

import torchfej as fej
from benchmarks.measuring import fft_pair, seconds, table, timed
from benchmarks.problems import PHOTOGRAPHS, ImageProblem, SignalProblem

SEEDS = 5


def report(device: str) -> str:
    cases = ImageProblem.feasible_cases(SEEDS)
    return "\n".join([_images(cases, device), _batch_and_step(cases, device), _signals(device)])


def _solver(problem: ImageProblem | SignalProblem, device: str) -> partial[fej.Result]:
    return partial(fej.solve, problem.sets(device), torch.zeros_like(problem.truth, device=device))


def _images(cases: list[ImageProblem], device: str) -> str:
    runs = []
    for case in cases:
        solve = _solver(case, device)
        result = solve()
        runs.append((int(result.iterations), timed(solve, device, 3)[1], case.violation(result.x)))
    groups = {name: runs[SEEDS * i : SEEDS * (i + 1)] for i, name in enumerate(PHOTOGRAPHS)}
    rows = []
    for name, group in (groups | {"all": runs}).items():
        steps, pairs, violations = zip(*group, strict=True)
        costs = f"{statistics.median(pairs):.0f}", f"{max(pairs):.0f}"
        rows.append([name, f"{min(steps)} to {max(steps)}", *costs, f"{max(violations):.1e}"])
    header = ["photograph", "steps", "median FFT pairs", "worst", "worst violation"]
    return table("The paper's image, five noise seeds each", header, rows)


def _batch_and_step(cases: list[ImageProblem], device: str) -> str:
    sixteen = [cases[i * len(cases) // 16] for i in range(16)]
    together = _solver(ImageProblem.batch(sixteen), device)
    alone = [_solver(case, device) for case in sixteen]
    ratio = seconds(together, 3) / seconds(lambda: [solve() for solve in alone], 3)
    gap = (together().x - torch.cat([solve().x for solve in alone])).square().mean((1, 2, 3)).sqrt()
    paper = partial(alone[0], method="extrapolated", block_size=2, relaxation=1.9, max_iter=500)
    rows = [
        ["a batch of 16, over 16 single runs", f"{ratio:.2f}"],
        ["largest RMS difference between the two, of 255", f"{gap.max():.1e}"],
        ["FFT pairs for a step of the paper's method", f"{timed(paper, device, 3)[1] / 500:.2f}"],
    ]
    return table("Batches and single steps", ["quantity", "value"], rows)


def _signals(device: str) -> str:
    rows = []
    for seed in range(SEEDS):
        problem = SignalProblem.simulate(seed)
        solve = _solver(problem, device)
        result, taken = solve(), seconds(solve)
        pairs = taken / fft_pair(device, (20, 1024), dims=1)
        violation = f"{problem.violation(result.x):.1e}"
        rows.append([seed, int(result.iterations), f"{taken:.3f}", f"{pairs:.0f}", violation])
    header = ["seed", "steps", "seconds", "FFT pairs of 20 x 1024", "violation"]
    return table("The paper's signal", header, rows)
