"""Several solvers on one problem, stopped by the same test. The test itself is off the clock."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from benchmarks.measuring import SETTLING_SECONDS, clock, table

Watch = Callable[[Any], None]
Solver = Callable[[Watch], object]

_REPEAT_BELOW_SECONDS, _ROUNDS = 5.0, 7


class _Finished(Exception):
    pass


@dataclass
class Entry:
    """A solver's times and scores. It has arrived if its last score meets the goal."""

    name: str
    settings: str
    solver: Solver
    times: list[float] = field(default_factory=list)
    scores: list[float] = field(default_factory=list)
    arrived: bool = False


@dataclass
class Race:
    title: str
    measure: str
    score: Callable[[Any], float]
    goal: float
    higher_is_better: bool = False
    limit: float = 20.0
    entries: list[Entry] = field(default_factory=list)

    def enter(self, name: str, solvers: dict[str, Solver]) -> None:
        """Try each of a solver's settings, and keep the best."""
        best, limit = None, self.limit
        for settings, solver in solvers.items():
            entry = self._run(Entry(name, settings, solver), limit)
            if best is None or self._rank(entry) < self._rank(best):
                best = entry
            if entry.arrived:
                limit = 1.2 * entry.times[-1] + 0.2
        assert best is not None
        self.entries.append(best)

    def retime(self) -> None:
        """Replay the quick solvers in turn, with no scoring, and keep each one's median run."""
        quick = [e for e in self.entries if e.arrived and e.times[-1] < _REPEAT_BELOW_SECONDS]
        rounds = [[_warm_replay(entry) for entry in quick] for _ in range(_ROUNDS)]
        for entry, runs in zip(quick, zip(*rounds, strict=True), strict=True):
            entry.times = sorted(runs, key=lambda times: times[-1])[_ROUNDS // 2]

    def table(self) -> str:
        """The first entry is the one that the others are compared with."""
        rows = []
        for entry in self.entries:
            bound, taken = "" if entry.arrived else "over ", entry.times[-1]
            score = (
                f"{entry.scores[-1]:.2f}" if self.higher_is_better else f"{min(entry.scores):.1e}"
            )
            ratio = f"{bound}{taken / self.entries[0].times[-1]:.1f}x"
            rows.append([entry.name, entry.settings, f"{bound}{taken:.3g}", ratio, score])
        return table(
            self.title, ["solver", "best settings", "seconds", "ratio", self.measure], rows
        )

    def _rank(self, entry: Entry) -> tuple[float, float]:
        closest = -max(entry.scores) if self.higher_is_better else min(entry.scores)
        return entry.times[-1] if entry.arrived else math.inf, closest

    def _run(self, entry: Entry, limit: float) -> Entry:
        def watch(x: Any) -> None:
            nonlocal start
            entry.times.append(clock() - start)
            score = self.score(x() if callable(x) else x)
            entry.scores.append(score)
            entry.arrived = score >= self.goal if self.higher_is_better else score <= self.goal
            if entry.arrived or entry.times[-1] > limit:
                raise _Finished
            start = clock() - entry.times[-1]

        start = clock()
        with contextlib.suppress(_Finished):
            entry.solver(watch)
        return entry


def _warm_replay(entry: Entry) -> list[float]:
    start = clock()
    while entry.times[-1] < SETTLING_SECONDS and clock() - start < SETTLING_SECONDS:
        _replay(entry)
    return _replay(entry)


def _replay(entry: Entry) -> list[float]:
    """The times of as many steps as the solver needed to arrive."""
    times: list[float] = []

    def watch(_: object) -> None:
        times.append(clock() - start)
        if len(times) == len(entry.scores):
            raise _Finished

    start = clock()
    with contextlib.suppress(_Finished):
        entry.solver(watch)
    return times


def save_plot(races: Sequence[Race], path: Any) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.6 * len(races), 3.8), layout="constrained")
    for race, axes in zip(races, figure.subplots(1, len(races), squeeze=False)[0], strict=True):
        for entry in race.entries:
            scores = [max(score, race.goal / 10) for score in entry.scores]
            axes.plot(entry.times, scores, marker="o", markevery=[-1], label=entry.name)
        axes.axhline(race.goal, color="grey", linestyle=":")
        axes.set(
            xscale="log", xlabel="seconds", ylabel=race.measure, title=race.title.split(",")[0]
        )
        axes.set_yscale("linear" if race.higher_is_better else "log")
        axes.legend(fontsize=8)
    figure.savefig(path, dpi=90)
