"""The random numbers of a run. They come from the host, so drawing never waits for a device."""

import random
from collections.abc import Sequence

import torch

from torchfej.core.tensors import require

Seed = int | Sequence[int]
_CHUNK = 64


class RandomStream:
    """Uniform numbers that depend only on the seed and the iteration's number.

    With one seed the whole batch shares them, so an image's draws do not depend on the batch.
    """

    def __init__(self, seeds: Sequence[int], count: int = 1) -> None:
        self.seeds, self.count = list(seeds), count
        self._common_seed = self.seeds[0]
        self._chunk: int | None = None
        self._numbers: list[list[float]] = []

    @classmethod
    def for_batch(cls, seed: Seed, batch: int, count: int = 1) -> "RandomStream":
        if not isinstance(seed, Sequence):
            return cls([int(seed)], count)
        require(
            len(seed) == batch,
            f"Got {len(seed)} seeds for a batch of {batch}. Give one, or one for each image.",
        )
        return cls([int(one) for one in seed], count)

    def uniforms(self, iteration: int) -> list[list[float]]:
        """``count`` numbers in [0, 1) for each seed."""
        chunk, offset = divmod(iteration, _CHUNK)
        if chunk != self._chunk:
            draws = (random.Random(f"{seed} {chunk}").random for seed in self.seeds)
            self._numbers = [[draw() for _ in range(_CHUNK * self.count)] for draw in draws]
            self._chunk = chunk
        return [row[offset * self.count : (offset + 1) * self.count] for row in self._numbers]

    def seed_at(self, iteration: int) -> int:
        """A seed for what is drawn once for the whole batch."""
        return hash((self._common_seed, iteration)) % 2**32

    def generator(self, iteration: int) -> torch.Generator:
        return torch.Generator().manual_seed(self.seed_at(iteration))

    def take(self, positions: list[int]) -> "RandomStream":
        if len(self.seeds) == 1:
            return self
        narrowed = RandomStream([self.seeds[i] for i in positions], self.count)
        narrowed._common_seed = self._common_seed  # must not change when the first image finishes
        return narrowed
