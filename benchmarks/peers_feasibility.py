"""The paper's two problems, beside SupPy, pyproximal and the paper's own method."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pyproximal
import scipy.fft
import scipy.linalg
import torch
from pyproximal.optimization.primal import ConsensusADMM
from suppy.feasibility import ExtrapolatedLandweberHyperslab, SequentialAMSHyperslab

import torchfej as fej
from benchmarks.problems import ImageProblem, SignalProblem, numpy_transfer
from benchmarks.race import Race, Solver, Watch

GOAL = 1e-5
_ENDLESS = 10**7

Projector = Callable[[np.ndarray], np.ndarray]


def signal(device: str) -> Race:
    problem = SignalProblem.simulate(0)
    race = Race("The paper's signal, to a violation of 1e-5", "violation", problem.violation, GOAL)
    _enter_torchfej(race, problem, device, block_size=16, every=2000)
    enter_suppy(race, problem)
    return race


def enter_suppy(race: Race, problem: SignalProblem) -> None:
    columns = [np.fft.ifft(numpy_transfer(kernel, (1024,))).real for kernel in problem.kernels]
    matrix = np.concatenate([scipy.linalg.circulant(column) for column in columns])
    matrix[np.abs(matrix) < 1e-12] = 0
    seen = torch.cat(problem.observations).double().numpy().ravel()
    bounds = seen - problem.half_width, seen + problem.half_width

    def suppy(algorithm: type, **settings: float) -> Solver:
        solver = algorithm(matrix, *bounds, **settings)  # building the matrix is not timed

        def run(watch: Watch) -> None:
            x = np.zeros(1024)
            while True:
                x = solver.project(x)
                watch(x)

        return run

    landweber = partial(suppy, ExtrapolatedLandweberHyperslab)
    race.enter("SupPy Landweber", {f"relaxation {r}": landweber(relaxation=r) for r in (1.9, 1.0)})
    sequential = partial(suppy, SequentialAMSHyperslab)
    solvers = {f"relaxation {r}": sequential(algorithmic_relaxation=r) for r in (1.9, 1.5)}
    race.enter("SupPy sequential", solvers)


def image(device: str) -> Race:
    problem = ImageProblem.feasible_cases(1)[0]
    race = Race("The paper's image, to a violation of 1e-5", "violation", problem.violation, GOAL)
    _enter_torchfej(race, problem, device, block_size=2, every=500)
    projectors, start = exact_projectors(problem), np.zeros(problem.truth.numel())

    def dykstra(watch: Watch) -> None:
        def last(x: np.ndarray) -> np.ndarray:
            watch(x := projectors[-1](x))
            return x

        pyproximal.projection.GenericIntersectionProj([*projectors[:-1], last], _ENDLESS, 0)(start)

    def admm(watch: Watch) -> None:
        ConsensusADMM([_Indicator(p) for p in projectors], start, 1.0, _ENDLESS, callback=watch)

    race.enter("pyproximal ADMM", {"consensus, exact projectors": admm})
    race.enter("pyproximal Dykstra", {"exact projectors": dykstra})
    return race


def _enter_torchfej(
    race: Race, problem: SignalProblem | ImageProblem, device: str, block_size: int, every: int
) -> None:
    solve = partial(fej.solve, problem.sets(device), torch.zeros_like(problem.truth, device=device))

    def paper(watch: Watch) -> None:
        solve(
            method="extrapolated",
            block_size=block_size,
            relaxation=1.9,
            max_iter=_ENDLESS,
            check_every=every,
            callback=lambda progress: progress.checked and watch(lambda: progress.x),
        )

    race.enter("torchfej", {"defaults": lambda watch: watch(solve().x)})
    race.enter("the paper's method", {f"M = {block_size}, relaxation 1.9": paper})


class _Indicator(pyproximal.ProxOperator):
    def __init__(self, project: Projector) -> None:
        super().__init__()
        self.project = project

    def __call__(self, x: np.ndarray) -> float:
        return 0.0

    def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        return self.project(x)


def exact_projectors(problem: ImageProblem) -> list[Projector]:
    """pyproximal has none for these sets, so it is given fast ones: real FFTs on all threads."""
    side, workers = problem.truth.shape[-1], torch.get_num_threads()
    half = slice(None), slice(side // 2 + 1)

    def fft(x: np.ndarray) -> np.ndarray:
        return scipy.fft.rfft2(x.reshape(side, side), norm="ortho", workers=workers)

    def inverse(spectrum: np.ndarray) -> np.ndarray:
        return scipy.fft.irfft2(spectrum, norm="ortho", workers=workers).ravel()

    transfer = numpy_transfer(problem.kernel, (side, side))[half]
    gain, counts = (np.abs(transfer) ** 2).ravel(), np.r_[1, np.full(side // 2 - 1, 2), 1]

    def onto_ball(seen: np.ndarray, x: np.ndarray) -> np.ndarray:
        residual = transfer * fft(x) - seen
        energy, multiplier = (counts * (residual.real**2 + residual.imag**2)).ravel(), 0.0
        for _ in range(50):
            shrink = 1 / (1 + multiplier * gain)
            remaining = energy * shrink**2
            excess = np.sqrt(remaining.sum()) / problem.radius - 1
            if excess < 1e-8:
                break
            multiplier += excess * remaining.sum() / (remaining * gain * shrink).sum()
        if multiplier == 0:
            return x
        return x - inverse(multiplier * transfer.conj() * residual * shrink.reshape(transfer.shape))

    mask = problem.mask.numpy()
    mask = (mask | np.roll(mask[::-1, ::-1], 1, (0, 1)))[half]
    known = fft(problem.truth.double().numpy())
    return [
        *(partial(onto_ball, fft(seen.double().numpy())) for seen in problem.observations),
        lambda x: x.clip(0, 255),
        lambda x: inverse(np.where(mask, known, fft(x))),
    ]
