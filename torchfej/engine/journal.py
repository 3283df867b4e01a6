"""The clock and the history of a run."""

import contextlib
import math
import time
from collections.abc import Iterator, Sequence

import torch

from torchfej.engine.result import History


class Journal:
    def __init__(self, batch: int) -> None:
        self.latest_violation = [math.nan] * batch
        self._checks: list[tuple[int, float, list[list[float]]]] = []
        self._origin = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._origin

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._origin += time.perf_counter() - start

    def note(
        self,
        iteration: int,
        images: Sequence[int],
        violation: Sequence[float],
        extrapolation: Sequence[float],
        relaxation: Sequence[float],
    ) -> None:
        rows = [[math.nan] * 3] * len(self.latest_violation)
        for position, image in enumerate(images):
            shared = relaxation[position % len(relaxation)]
            rows[image] = [violation[position], extrapolation[position], shared]
            self.latest_violation[image] = violation[position]
        self._checks.append((iteration, self.seconds, rows))

    def history(self) -> History:
        iterations, seconds, rows = ([check[i] for check in self._checks] for i in range(3))
        table = torch.tensor(rows, dtype=torch.float64, device="cpu")
        return History(
            torch.tensor(iterations, dtype=torch.long, device="cpu"),
            torch.tensor(seconds, dtype=torch.float64, device="cpu"),
            *table.view(len(rows), len(self.latest_violation), 3).unbind(2),
        )
