import pytest
import torch

import torchfej as fej
from tests.support.problems import both_methods, polyhedron
from tests.support.tensors import close, randn
from torchfej.engine import journal


@both_methods
def test_the_history_and_the_callback_describe_the_same_run(method):
    (sets, inside), seen = polyhedron(4), []
    x0 = torch.cat([inside, 50 * randn(1, 5)])
    result = fej.solve(sets, x0, check_every=2, callback=seen.append, **method)
    history, checks = result.history, [progress for progress in seen if progress.checked]
    assert [progress.iteration for progress in seen] == list(range(result.iterations[1] + 1))
    assert history.iteration.tolist() == list(range(0, len(seen), 2))
    assert history.iteration.tolist() == [progress.iteration for progress in checks]
    assert (history.seconds.diff() > 0).all() and history.violation[1:, 0].isnan().all()
    for row, progress in enumerate(checks):
        worst = max(constraint.violation(progress.x)[1] for constraint in sets)
        close(history.violation[row, 1], worst)
        assert progress.violation[1] == history.violation[row, 1]
        assert progress.relaxation == (history.relaxation[row, 1],)
        assert progress.extrapolation[-1] == history.extrapolation[row, 1] >= 1 - 1e-9
    assert torch.equal(seen[0].x, x0) and torch.equal(seen[-1].x, result.x)


def test_the_last_step_is_always_checked():
    result = fej.solve([fej.Box(0, 1)], randn(1, 5), relaxation=0.1, max_iter=7, check_every=5)
    assert result.history.iteration.tolist() == [0, 5, 7]


def test_time_in_the_callback_is_not_counted(monkeypatch):
    hours = []
    monkeypatch.setattr(journal.time, "perf_counter", lambda: 3600.0 * len(hours))
    result = fej.solve(polyhedron(4)[0], 50 * randn(1, 5), callback=hours.append)
    assert len(hours) > 1 and not result.history.seconds.any()


@both_methods
def test_a_callback_cannot_disturb_the_run(method):
    sets, x0 = polyhedron(4)[0], 50 * randn(2, 5)
    watched = fej.solve(sets, x0, callback=lambda progress: progress.x.zero_(), **method)
    assert torch.equal(watched.x, fej.solve(sets, x0, **method).x)


def test_a_callback_may_end_the_run_by_raising():
    def interrupt(progress):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fej.solve([fej.Box(0, 1)], torch.ones(1, 1), callback=interrupt)
    assert torch.is_grad_enabled()
