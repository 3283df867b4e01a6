"""The rate of arithmetic of a training run, beside that of bare convolutions."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from torchfej.priors.learned import has_fast_bfloat16

_COUNT_EVERY = 23  # steps. Counting is slow, and a sample of them gives the mean.


class Pace:
    """Counts convolutions and matrix products only, forwards and backwards, in all workers."""

    def __init__(self, workers: int) -> None:
        self.workers, self.start, self.steps = workers, time.perf_counter(), 0
        self.counts: list[int] = []

    @contextmanager
    def step(self) -> Iterator[None]:
        if self.steps % _COUNT_EVERY:
            yield
        else:
            with FlopCounterMode(display=False) as counter:
                yield
            self.counts.append(counter.get_total_flops())
        self.steps += 1

    def __str__(self) -> str:
        operations = self.steps * sum(self.counts) / len(self.counts)
        return self._rate(operations, time.perf_counter() - self.start)

    def of_convolutions(self, repeats: int = 5) -> str:
        """The rate at which one layer of 64 filters would train."""
        layer = nn.utils.skip_init(nn.Conv2d, 64, 64, 3, padding=1, bias=False)
        nn.init.constant_(layer.weight, 0.01)
        x = torch.ones(16, 32, 32, 64).permute(0, 3, 1, 2)
        dtype = torch.bfloat16 if has_fast_bfloat16(x.device) else x.dtype
        layer, x, seconds = layer.to(dtype), x.to(dtype).requires_grad_(), []
        for _ in range(repeats):
            start = time.perf_counter()
            torch.autograd.grad(layer(x), (x, layer.weight), x.detach())
            seconds.append(time.perf_counter() - start)
        return self._rate(3 * 2 * x.numel() * layer.weight[0].numel(), min(seconds))

    def _rate(self, operations: float, seconds: float) -> str:
        return f"{self.workers * operations / seconds / 1e9:.0f} GFLOP/s"
