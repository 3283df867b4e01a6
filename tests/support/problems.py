"""Small problems, and ways to watch a run."""

import functools

import pytest
import torch

import torchfej as fej
from benchmarks.problems import ImageProblem, grey
from tests.support.tensors import randn

FAST = {}
PAPER = {"method": "extrapolated", "block_size": 2, "relaxation": 1.9}
both_methods = pytest.mark.parametrize("method", [FAST, PAPER], ids=["fast", "paper"])


@functools.cache
def image_problem(name="camera", side=64):
    """The paper's image problem, with a noise draw that leaves the truth inside the sets."""
    truth = 255 * torch.nn.functional.avg_pool2d(grey(name)[None], 256 // side)
    drawn = (ImageProblem.simulate(truth, seed) for seed in range(20))
    return next(problem for problem in drawn if problem.violation(truth) < 1e-6)


def psnr(x, truth):
    return float(-10 * ((x - truth) / 255).square().mean().log10())


def polyhedron(count=12, size=5, seed=0):
    """Half-spaces, and a point that lies in all of them."""
    normals, inside = randn(count, size, seed=seed), randn(1, size, seed=seed + 1)
    return [fej.HalfSpace(normal, inside @ normal + 0.1) for normal in normals], inside


def iterates(solver, *args, **settings):
    """Every iterate of a run, as (steps + 1, B, ...)."""
    seen = []
    solver(*args, callback=lambda progress: seen.append(progress.x), **settings)
    return torch.stack(seen)


def squared_distances(path, point):
    return (path.double() - point).flatten(2).square().sum(2)


class Floor(fej.ConvexSet):
    """A user's own set, with data for each image."""

    def __init__(self, floor):
        super().__init__()
        self.register_buffer("floor", floor)

    def forward(self, x):
        assert len(x) == len(self.floor)
        return x.maximum(self.floor)
