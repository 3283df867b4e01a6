"""Old cuts must save steps, and never cost the guarantee."""

import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from torch.nn.functional import normalize

import torchfej as fej
from benchmarks.problems import SignalProblem
from tests.support.tensors import close, randn
from torchfej.engine import deep_cuts
from torchfej.engine.deepest import Deepest


def slabs_around(truth, count, seed):
    blurs = [fej.Blur(fej.gaussian_kernel(1.0 + k, dims=1)) for k in range(count)]
    noise = 0.1 * (3 * randn(count, *truth.shape, seed=seed)).sin()
    return [fej.Slabs(b, b(truth) + w, 0.1) for b, w in zip(blurs, noise, strict=True)]


@given(st.integers(1, 6), st.integers(0, 99), st.floats(0.5, 1.9), st.booleans())
def test_no_step_with_kept_cuts_moves_away_from_a_solution(count, seed, relaxation, has_others):
    truth, path = randn(2, 48, seed=seed).cumsum(1) / 4, []
    others = [fej.TotalFlux(truth.sum(1)), fej.KnownPixels(truth, torch.arange(48) < 3)]
    sets = slabs_around(truth, count, seed) + (others if has_others else [])
    fej.solve(
        sets, 0 * truth, relaxation=relaxation, max_iter=25, callback=lambda p: path.append(p.x)
    )
    distances = [(x - truth).norm(dim=1) for x in path]
    assert all((after <= before + 1e-9).all() for before, after in itertools.pairwise(distances))
    assert (distances[-1] < distances[0]).all()


def test_keeping_a_familys_cuts_saves_a_third_of_the_signals_steps(monkeypatch):
    problems = [SignalProblem.simulate(seed) for seed in range(3)]

    def steps():
        results = [fej.solve(p.sets(), torch.zeros_like(p.truth)) for p in problems]
        assert all(p.violation(r.x) < 1e-5 for p, r in zip(problems, results, strict=True))
        return sum(int(result.iterations) for result in results)

    with_kept = steps()
    monkeypatch.setattr(deep_cuts, "_SHORT", 0)
    assert with_kept < 2 / 3 * steps()


@pytest.mark.parametrize("seed", range(6))
def test_an_equality_beside_families_is_met_in_float32(seed):
    truth = randn(1, 200, seed=seed).cumsum(1) / 4
    sets = [*slabs_around(truth, 5, seed), fej.TotalFlux(truth.sum())]
    assert fej.solve(sets, torch.zeros(1, 200), tol=1e-4).converged.all()


def test_signals_of_a_batch_keep_their_own_cuts():
    truth = randn(3, 64).cumsum(1) / 4
    sets = slabs_around(truth, 4, 0)
    together = fej.solve(sets, 0 * truth, max_iter=6).x
    for row in range(3):
        own = [fej.Slabs(s.operator, s.observation[row], s.half_width) for s in sets]
        close(fej.solve(own, 0 * truth[:1], max_iter=6).x[0], together[row], 1e-6)


@pytest.mark.parametrize("size", [3, 30])
def test_for_orthogonal_cuts_the_weights_are_the_positive_depths(size):
    depths, gram = randn(2, 1, size), torch.eye(size).double().expand(2, -1, -1)
    weights = Deepest(size, size, depths)(gram, depths).weights
    close(normalize(weights, dim=2), normalize(depths.relu(), dim=2))


def test_a_singular_subset_of_the_cuts_spoils_no_gradient():
    overlap = 1 + 8 * torch.finfo(torch.float32).eps  # rounding error that cancels the ridge
    gram = torch.tensor([[[1, overlap], [overlap, 1]]], requires_grad=True)
    Deepest(2, 2, gram)(gram, torch.tensor([[[1.0, -1]]])).weights.sum().backward()
    assert gram.grad.isfinite().all()


@pytest.mark.parametrize("square", [1e-30, 1e-42])
def test_a_very_short_normal_among_many_spoils_no_gradient(square):
    gram = torch.diag(torch.tensor([square, *[1.0] * 7]))[None].requires_grad_()
    Deepest(8, 8, gram)(gram, torch.arange(8.0)[None, None]).weights.sum().backward()
    assert gram.grad.isfinite().all()


@given(st.integers(2, 6), st.integers(0, 999))
def test_the_weights_of_a_few_cuts_are_those_of_nonnegative_least_squares(size, seed):
    lengths = (3 * randn(size, 1, seed=seed + 1)).exp()
    normals, goal = lengths * randn(size, 9, seed=seed), randn(9, seed=seed + 2)
    gram, excess = (normals @ normals.T)[None], (normals @ goal)[None, None]
    weights = Deepest(size, size, gram)(gram, excess).weights[0, 0]
    expected = torch.from_numpy(optimize.nnls(normals.T.numpy(), goal.numpy())[0])
    close(normalize(weights @ normals, dim=0), normalize(expected @ normals, dim=0), 1e-6)
