"""Matrices, and the solvers that choose a point, beside SupPy, pyproximal and SciPy."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pylops
import pyproximal
import scipy.optimize
import torch
from pyproximal.optimization.primaldual import PrimalDual
from scipy import sparse
from suppy import feasibility

import torchfej as fej
from benchmarks import peers_feasibility
from benchmarks.measuring import seconds, table
from benchmarks.problems import ImageProblem, SignalProblem, grey, numpy_transfer
from benchmarks.race import Race, Solver, Watch
from examples.scans import scanner, subject

_SIDE, _ENDLESS, _BATCH = 128, 10**7, 32
# Looser ones first, as a peer's settings are tried. Each call's result is certified, and is timed.
_ACCURACIES = 3e-1, 1e-1, 3e-2, 1e-2, 3e-3, 1e-3


def report(device: str) -> str:
    races = [
        slabs(device),
        nearest(device),
        on_a_scan(device, True),
        on_a_scan(device, False),
        dose(device),
    ]
    for race in races:
        race.retime()
    return "\n".join([*(race.table() for race in races), signals(device)])


def _scan(views: int) -> tuple[sparse.csr_array, np.ndarray]:
    """The rays that meet the image, and the image."""
    own = scanner(_SIDE, views).coalesce()
    matrix = sparse.csr_array((own.values().numpy(), own.indices().numpy()), own.shape)
    return matrix[matrix.sum(1) > 0.5], subject(_SIDE).flatten().numpy()


def _array(x: torch.Tensor | np.ndarray) -> np.ndarray:
    return torch.as_tensor(x).double().cpu().numpy().ravel()


def _by_accuracy(choose: Callable[..., fej.Result]) -> dict[str, Solver]:
    choose(accuracy=_ACCURACIES[0])  # each peer is warm from finding the optimum
    return {
        f"accuracy {each:g}": lambda watch, each=each: watch(choose(accuracy=each).x)
        for each in _ACCURACIES
    }


def slabs(device: str) -> Race:
    (matrix, truth), width = _scan(90), 0.5
    seen = matrix @ truth + np.random.default_rng(0).uniform(-width, width, matrix.shape[0])

    def violation(x: np.ndarray) -> float:
        return float(np.abs(matrix @ _array(x) - seen).max() / width - 1)

    race = Race("Slabs on a scanner's matrix, to 1% of their width", "violation", violation, 0.02)
    sets = [fej.Slabs(matrix, torch.tensor(seen), width).to(device)]
    solve = partial(fej.solve, sets, torch.zeros(1, _SIDE**2, device=device), tol=0.02)

    def paper(size: int, relaxation: float) -> Solver:
        settings = {"block_size": size, "relaxation": relaxation, "max_iter": _ENDLESS}
        return lambda watch: watch(solve(method="extrapolated", **settings).x)

    def suppy(algorithm: type, **settings: float) -> Solver:
        solver = algorithm(matrix, seen - width, seen + width, **settings)

        def run(watch: Watch) -> None:
            x = np.zeros(_SIDE**2)
            while True:
                watch(x := solver.project(x))

        return run

    race.enter("torchfej", {"defaults": lambda watch: watch(solve().x)})
    race.enter(
        "the paper's method",
        {f"M = {n}, relaxation {r}": paper(n, r) for n in (512, 1024) for r in (1.5, 1.9)},
    )
    sweeps = partial(suppy, feasibility.SequentialAMSHyperslab)
    race.enter(
        "SupPy sequential",
        {f"relaxation {r}": sweeps(algorithmic_relaxation=r) for r in (1.9, 1.5, 1.0)},
    )
    others = {
        f"{name}, relaxation {r}": suppy(getattr(feasibility, f"{name}Hyperslab"), relaxation=r)
        for name in ("AdaptiveStepLandweber", "ExtrapolatedLandweber")
        for r in (1.9, 1.0)
    }
    race.enter("SupPy simultaneous", others)
    return race


def nearest(device: str) -> Race:
    """One blurred shot, a box and a flux, from a noisy image."""
    truth, kernel = 255 * grey("camera")[None], fej.gaussian_kernel(2.0)
    noises = torch.randn(2, *truth.shape, generator=torch.Generator().manual_seed(0))
    seen, start = fej.Blur(kernel)(truth) + 5 * noises[0], 0.8 * truth + 75 * noises[1]
    radius = fej.noise_radius(truth.numel(), sigma=5)
    problem = ImageProblem(truth, [seen], kernel, radius, torch.ones(256, 256, dtype=torch.bool))
    ball, *_, box, _ = peers_feasibility.exact_projectors(problem)
    projectors = [ball, lambda x: x + float(truth.mean()) - x.mean(), box]
    sets = [problem.sets(device)[0], fej.Box(0, 255), fej.TotalFlux(float(truth.sum()))]
    dykstra, point = pyproximal.projection.GenericIntersectionProj, _array(start)
    best = dykstra(projectors, 600, 0)(point)

    transfer = numpy_transfer(kernel, (256, 256))

    def excess(x: np.ndarray) -> float:
        """Of the distance; or ten times the violation, which is thus held to 0.01%."""
        x = _array(x)
        blurred = np.fft.ifft2(np.fft.fft2(x.reshape(256, 256)) * transfer).real.ravel()
        misses = np.square(blurred - _array(seen)).sum() ** 0.5 / radius, x.mean() / truth.mean()
        further = (np.square(x - point).sum() / np.square(best - point).sum()) ** 0.5 - 1
        return float(max(further, 10 * (misses[0] - 1), 10 * abs(misses[1] - 1)))

    def peer(watch: Watch) -> None:
        def last(x: np.ndarray) -> np.ndarray:
            watch(x := box(x))
            return x

        dykstra([*projectors[:-1], last], _ENDLESS, 0)(point)

    race = Race("The nearest point for a blur, to 0.1%", "excess", excess, 1e-3)
    race.enter("torchfej", _by_accuracy(partial(fej.project, sets, start.to(device))))
    race.enter("pyproximal Dykstra", {"exact projectors": peer})
    return race


def on_a_scan(device: str, is_nearest: bool) -> Race:
    """30 views. The score is the excess of the objective or of the residual."""
    (matrix, truth), rng = _scan(30), np.random.default_rng(0)
    noise, start = rng.normal(0, 0.1, matrix.shape[0]), truth + rng.normal(0, 0.3, truth.shape)
    seen, radius = matrix @ truth + noise, float(np.linalg.norm(noise))
    sets = [fej.ResidualBall(matrix, torch.tensor(seen), radius).to(device), fej.Box(0, 1)]
    x0 = torch.tensor(start * is_nearest).float().view(1, 1, _SIDE, _SIDE).to(device)
    choose = partial(fej.project if is_nearest else partial(fej.minimize, "tv"), sets, x0)
    slopes = pylops.Gradient((_SIDE, _SIDE), kind="forward")
    gain = sparse.linalg.svds(matrix, 1, return_singular_vectors=False, rng=0)[0]
    if is_nearest:
        other, square, term = pylops.Identity(_SIDE**2), 1, pyproximal.L2(b=start)
    else:
        other, square, term = slopes, 8, pyproximal.L21(2)

    def peer(balance: float, weight: float, steps: int = _ENDLESS) -> Callable[..., np.ndarray]:
        scale, step = weight * square**0.5 / gain, 0.99 / (square * (1 + weight**2)) ** 0.5
        both = pylops.VStack([pylops.MatrixMult(scale * matrix.astype(float)), other])
        terms = [pyproximal.EuclideanBall(scale * seen, scale * radius), term]
        stacked = pyproximal.VStack(terms, nn=[len(seen), other.shape[0]])
        arguments = pyproximal.Box(0, 1), stacked, both, _array(x0)
        settings = {"tau": step / balance, "mu": step * balance, "niter": steps}
        return lambda watch: PrimalDual(*arguments, callback=watch, **settings)

    def objective(x: np.ndarray) -> float:
        if is_nearest:
            return float(np.square(x - start).sum() ** 0.5)
        return float(np.hypot(*(slopes @ x).reshape(2, -1)).sum())

    balances = (3, 10, 1) if is_nearest else (100, 300, 30)
    least = objective(peer(balances[0], 3, 2000)(None))

    def excess(x: np.ndarray) -> float:
        residual = np.sqrt(np.square(matrix @ _array(x) - seen).sum())
        return max(objective(_array(x)) / least, float(residual) / radius) - 1

    title, goal = ("The nearest point", 1e-3) if is_nearest else ("The least variation", 5e-3)
    race = Race(f"{title} for a scan, to {goal:.1%}", "excess", excess, goal)
    race.enter("torchfej", _by_accuracy(choose))
    settings = {f"step ratio {b}^2, scan x {w}": peer(b, w) for b in balances for w in (3, 10, 1)}
    race.enter("pyproximal primal-dual", settings)
    return race


def dose(device: str) -> Race:
    """Beams are the rays of a scanner, and must dose a ring and spare what it surrounds."""
    rays = _scan(9)[0]
    penumbra = sparse.diags([0.1, 0.5, 1, 0.5, 0.1], range(-2, 3), (rays.shape[0],) * 2)
    beams = sparse.csr_array(rays.T @ penumbra)
    radii = np.hypot(*np.mgrid[:_SIDE, :_SIDE] - (_SIDE - 1) / 2).ravel()
    low = np.where((radii > 14) & (radii < 26), 60.0, 0)
    high = np.select([radii < 8, radii < 30], [5.0, 63], 55)

    def squared_miss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        miss = (given := beams @ weights) - given.clip(low, high)
        return np.square(miss).sum() / 2, beams.T @ miss

    def peer(watch: Watch | None) -> float:
        settings = {"jac": True, "bounds": scipy.optimize.Bounds(0), "callback": watch}
        options = {"maxiter": 5000, "ftol": 1e-12}
        start = np.zeros(beams.shape[1])
        return scipy.optimize.minimize(squared_miss, start, options=options, **settings).fun

    least = peer(None)
    title = "The least miss of a prescription, to 1%"
    race = Race(title, "excess", lambda x: (squared_miss(_array(x))[0] / least) ** 0.5 - 1, 0.01)
    bounds = (torch.tensor(each / 2) for each in (low + high, high - low))
    sets, zeros = [fej.Slabs(beams, *bounds).to(device)], torch.zeros(1, beams.shape[1])
    choose = partial(fej.compromise, sets, zeros.to(device), [fej.Box(0)])
    race.enter("torchfej", _by_accuracy(choose))
    race.enter("SciPy L-BFGS-B", {"defaults": peer})
    return race


def signals(device: str) -> str:
    """Each signal of the batch has its own noise. SupPy has no batches, so it takes the first."""
    problem, generator = SignalProblem.simulate(0), torch.Generator().manual_seed(1)
    race = Race("", "violation", problem.violation, peers_feasibility.GOAL)
    peers_feasibility.enter_suppy(race, problem)
    race.retime()
    sets = []
    for kernel, first in zip(problem.kernels, problem.observations, strict=True):
        noise = problem.half_width * (2 * torch.rand(_BATCH - 1, 1024, generator=generator) - 1)
        seen = torch.cat([first, fej.Blur(kernel)(problem.truth) + noise])
        sets.append(fej.Slabs(fej.Blur(kernel), seen, problem.half_width).to(device))
    solve = partial(fej.solve, sets, torch.zeros(_BATCH, 1024, device=device))
    assert solve().converged.all()
    ours, best = seconds(solve) / _BATCH, min(race.entries, key=lambda entry: entry.times[-1])
    rows = [
        ["torchfej", f"{ours:.3g}", "1.0x"],
        [best.name, f"{best.times[-1]:.3g}", f"{best.times[-1] / ours:.0f}x"],
    ]
    return table("The paper's signal, 32 in a batch", ["solver", "seconds for each", "ratio"], rows)
