"""What the network is asked to do in each stage of training."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchfej.app.config.training import Stage
from torchfej.app.training import corpus, deblurring, restoring
from torchfej.app.training.example import Draws, Example
from torchfej.app.training.graphs import Packed
from torchfej.app.training.restoring import stated_by

Maker = Callable[[Tensor, Draws], Example]
Shares = tuple[float, float]
"""A problem's share of the grey batches, and of the colour ones."""

_noisy = partial(deblurring.blurred, is_blurred=False)
_noisy_photograph = partial(deblurring.photographed, is_blurred=False)
_RECONSTRUCTIONS: dict[Maker, Shares] = {
    stated_by(restoring.low_frequencies): (1.4, 0.8),
    stated_by(restoring.scan): (2.4, 0.5),
}
_EVERY_PROBLEM: dict[Maker, Shares] = _RECONSTRUCTIONS | {
    deblurring.blurred: (17, 8),
    deblurring.overexposed: (2, 0.3),
    _noisy: (9, 3.5),
    deblurring.counted: (3.6, 0.3),
    partial(deblurring.counted, is_blurred=False): (1, 0),
    deblurring.microscoped: (2.5, 0.2),
    deblurring.photographed: (4.5, 15),
    partial(deblurring.photographed, is_night=True): (0.4, 2.5),
    _noisy_photograph: (0.4, 1.4),
    stated_by(restoring.noise): (0.4, 0.3),
    stated_by(restoring.holes): (4, 2.5),
    stated_by(restoring.mosaic): (0, 6),
    stated_by(restoring.reduced): (1.8, 1.4),
    stated_by(restoring.shots): (3.5, 3),
}
TASKS: dict[str, dict[Maker, Shares]] = {
    "denoise": {_noisy: (4, 1), _noisy_photograph: (1, 1)},
    "deblur": {deblurring.blurred: (1, 1)},
    "restore": _EVERY_PROBLEM,
    # The problems that lose most of the image learn slowest.
    "reconstruct": _EVERY_PROBLEM | dict.fromkeys(_RECONSTRUCTIONS, (6, 3)),
}


@torch.no_grad()
def batches_of(stage: Stage, pool: Tensor, seed: tuple[int, ...], step: int) -> list[Packed]:
    """For one step of a stage, a grey and a colour batch. Each has one kind of problem."""
    rng, problems, batches = np.random.default_rng([*seed, step]), TASKS[stage.task], []
    for column, count in enumerate((stage.grey_patches, stage.colour_patches)):
        if count:
            shares = np.array([both[column] for both in problems.values()])
            make = list(problems)[rng.choice(len(shares), p=shares / shares.sum())]
            sharp = corpus.draw_patches(pool, count, stage.patch, (1, 3)[column], rng)
            batches.append(Packed.of(make(sharp, Draws(rng))))
    return batches
