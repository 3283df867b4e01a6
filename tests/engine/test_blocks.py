"""The paper's method against its formulas, with dense matrices."""

import collections
import itertools

import pytest
import torch
from scipy import stats

import torchfej as fej
from tests.support.problems import iterates
from tests.support.tensors import blur_matrix, dense, lengths, randn

paper = {"method": "extrapolated", "tol": 0}


def formula(x, projections, relaxation=1.0, weights=None, extrapolate=True):
    moves = torch.stack(list(projections)) - x
    weights = torch.ones(len(moves)).double() if weights is None else weights(lengths(moves))
    weights = weights / weights.sum()
    average = weights @ moves
    factor = weights @ lengths(moves) ** 2 / average.square().sum() if extrapolate else 1
    return x + relaxation * factor * average


def blocks_behind(steps, candidates):
    """For each step, the block whose formula gives it. It fails if there is none."""
    table = torch.stack(list(candidates.values()))
    gaps, found = (steps.flatten(1)[:, None] - table).norm(dim=2).min(1)
    assert gaps.max() < 1e-8
    return [list(candidates)[index] for index in found]


def first_steps(sets, x, count, shared, **settings):
    """One step for each of many seeds: in separate runs, or with a seed for each image."""
    settings = paper | {"max_iter": 1} | settings
    if shared:
        return torch.cat([fej.solve(sets, x, seed=seed, **settings).x for seed in range(count)])
    return fej.solve(sets, x.expand(count, *x.shape[1:]), seed=range(count), **settings).x


def image_sets():
    """Two balls, a box and known frequencies, with each one's operator applied to a point."""
    x, truth, shape = 3 * randn(20), randn(4, 5, seed=1), (4, 5)
    sets, moved = [], []
    for kernel in (randn(3, 2, seed=2), randn(2, 2, seed=3)):
        matrix = blur_matrix(kernel, shape)
        residual = matrix @ (x - truth.flatten())
        slope = 2 * matrix.T @ residual
        sets.append(fej.ResidualBall(fej.Blur(kernel), fej.Blur(kernel)(truth), 0.5))
        moved.append(x - (residual @ residual - 0.25) * slope / (slope @ slope))
    mask = randn(*shape, seed=4) > 0.5
    rows = dense(lambda e: torch.fft.fft2(torch.from_numpy(e))[mask], shape)
    rows = torch.cat([rows.real, rows.imag])
    sets += [fej.Box(-3, 3), fej.KnownFrequencies(torch.fft.fft2(truth), mask)]
    moved += [x.clamp(-3, 3), x + torch.linalg.pinv(rows, 1e-9) @ rows @ (truth.flatten() - x)]
    return sets, x, moved


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(
    ("settings", "weights"),
    [
        ({"block_size": 1}, None),
        ({"block_size": 2}, None),
        ({"block_size": 3}, None),
        ({"block_size": 2, "weights": [3, 1]}, lambda sizes: torch.tensor([3.0, 1.0]).double()),
        ({"block_size": 2, "weights": torch.square}, lambda s: s**2 / (s @ s) + 0.01 / 2),
        ({"block_size": 2, "method": "error_tolerant"}, None),
    ],
)
def test_one_step_is_the_formula(settings, weights, shared):
    sets, x, moved = image_sets()
    candidates = {
        block: formula(x, (moved[k] for k in block), 1.9, weights, "method" not in settings)
        for block in itertools.product(range(4), repeat=settings["block_size"])
    }
    steps = first_steps(sets, x.view(1, 4, 5), 20, shared, relaxation=1.9, **settings)
    assert {k for block in blocks_behind(steps, candidates) for k in block} == {0, 1, 2, 3}


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(
    ("boundary", "taps", "shape"),
    [
        ("periodic", (4,), (7,)),
        ("periodic", (2, 3), (1, 3, 4)),
        ("periodic", (2, 2), (2, 2, 3)),
        ("valid", (4,), (7,)),
    ],
)
def test_single_slabs_are_projected_onto_as_their_dense_rows(boundary, taps, shape, shared):
    x, truth, sets, moved = 50 * randn(*shape).flatten(), randn(1, *shape, seed=1), [], []
    for kernel in (randn(*taps, seed=2), randn(*taps, seed=3)):
        blur = fej.Blur(kernel, boundary)
        widths = 0.1 + 0.1 * randn(*blur(truth).shape, seed=4).abs()
        sets.append(fej.Slabs(blur, blur(truth), widths))
        for row, width in zip(blur_matrix(kernel, shape, boundary), widths.flatten(), strict=True):
            residual = row @ (x - truth.flatten())
            moved.append(x - (residual - residual.clamp(-width, width)) * row / (row @ row))
    pairs = itertools.combinations_with_replacement(range(len(moved)), 2)
    candidates = {pair: formula(x, (moved[k] for k in pair)) for pair in pairs}
    steps = first_steps(sets, x.view(1, *shape), 12 if shared else 150, shared, block_size=2)
    drawn = {k for pair in blocks_behind(steps, candidates) for k in pair}
    assert shared or len(drawn) == len(moved)


def coordinates_drawn(sets, size, steps, **settings):
    """With sets that each want one coordinate at zero, a tiny step shows which were drawn."""
    x0 = torch.ones(1, size).double()
    path = iterates(fej.solve, sets, x0, max_iter=steps, relaxation=1e-6, **paper, **settings)
    return [tuple(move.nonzero().flatten().tolist()) for move in path[:, 0].diff(dim=0) < -1e-9]


def assert_frequencies(draws, odds):
    counts, total = collections.Counter(draws), sum(odds.values())
    assert set(counts) == set(odds)
    expected = [len(draws) * odd / total for odd in odds.values()]
    assert stats.chisquare([counts[key] for key in odds], expected).pvalue > 1e-3


AXES = [fej.HalfSpace(axis, 0.0) for axis in torch.eye(3)]


def test_draws_are_uniform_and_independent_from_step_to_step():
    draws = coordinates_drawn(AXES, 3, 900)
    pairs = [a + b for a, b in zip(draws[::2], draws[1::2], strict=True)]
    assert_frequencies(pairs, dict.fromkeys(itertools.product(range(3), repeat=2), 1))


def test_a_block_is_drawn_with_replacement():
    odds = {(0,): 1, (1,): 1, (2,): 1, (0, 1): 2, (0, 2): 2, (1, 2): 2}
    assert_frequencies(coordinates_drawn(AXES, 3, 500, block_size=2), odds)


def test_draws_follow_the_probabilities():
    draws = coordinates_drawn(AXES, 3, 500, probabilities=[1, 2, 7])
    assert_frequencies(draws, {(0,): 1, (1,): 2, (2,): 7})


def test_each_member_of_a_family_is_as_likely_as_a_single_set():
    sets = [AXES[0], fej.Slabs(lambda x: x[:, 1:], torch.zeros(2), 0.1)]
    assert_frequencies(coordinates_drawn(sets, 3, 400), {(0,): 1, (1,): 1, (2,): 1})


def test_the_relaxation_is_independent_of_the_set_drawn():
    relaxation = fej.RandomRelaxation.choice([0.25, 0.5])
    steps = first_steps(AXES, torch.ones(1, 3), 400, False, relaxation=relaxation)
    values, axes = steps.min(1)
    draws = list(zip(values.tolist(), axes.tolist(), strict=True))
    assert_frequencies(draws, dict.fromkeys(itertools.product([0.5, 0.75], range(3)), 1))


def test_the_extrapolation_is_reported_and_is_one_when_nothing_moves():
    sets = [*AXES[:2], fej.HalfSpace(torch.ones(3), 99.0)]
    x0 = torch.ones(40, 3).double()
    result = fej.solve(sets, x0, block_size=2, max_iter=1, seed=range(40), **paper)
    moved = (result.x != x0).sum(1)
    factors = result.history.extrapolation[-1].round(decimals=12)
    assert set(factors[moved == 0].tolist()) == {1} and set(factors[moved == 2].tolist()) == {2}
