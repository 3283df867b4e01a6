"""Several solvers on one problem, stopped by the same test. The test itself is off the clock."""

import contextlib
import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from benchmarks.measuring import clock, table

Watch = Callable[[Any], None]
Solver = Callable[[Watch], object]

_REPEAT_BELOW_SECONDS, _REPEATS = 2.0, 5


class _Finished(Exception):
    pass


@dataclass
class Entry:
    """A solver's times and scores. It has arrived if its last score meets the goal."""

    name: str
    settings: str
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
            entry = self._run(Entry(name, settings), solver, limit)
            if best is None or self._rank(entry) < self._rank(best):
                best = entry
            if entry.arrived:
                limit = 1.2 * entry.times[-1] + 0.2
        assert best is not None
        if best.arrived and best.times[-1] < _REPEAT_BELOW_SECONDS:  # the first was the warm-up
            solver = solvers[best.settings]
            again = [
                self._run(Entry(name, best.settings), solver, self.limit) for _ in range(_REPEATS)
            ]
            middle = statistics.median_low(entry.times[-1] for entry in again)
            best = next(entry for entry in again if entry.times[-1] == middle)
        self.entries.append(best)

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

    def _run(self, entry: Entry, solver: Solver, limit: float) -> Entry:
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
            solver(watch)
        return entry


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
