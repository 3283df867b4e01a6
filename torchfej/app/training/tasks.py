"""What the network is asked to do in each stage of training."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchfej.app.config.training import Stage
from torchfej.app.training import deblurring, restoring
from torchfej.app.training.example import Draws, Example
from torchfej.app.training.restoring import stated_by
from torchfej.operators.transfers import reusing_transfers
from torchfej.priors.learned import Trained, has_fast_bfloat16

Problem = Callable[[Tensor, Draws], Example]
Shares = tuple[float, float]
"""A problem's share of the grey batches, and of the colour ones."""

_noisy = partial(deblurring.blurred, is_blurred=False)
_noisy_photograph = partial(deblurring.photographed, is_blurred=False)

# For `restore`, and for `reconstruct`. The problems that lose most of the image learn slowest, so
# the second gives them more of the batches.
_MIXES: dict[Problem, tuple[Shares, Shares]] = {
    deblurring.blurred: ((36, 13), (28, 12)),
    deblurring.photographed: ((11, 44), (8, 38)),
    deblurring.counted: ((10, 1), (10, 1)),
    deblurring.microscoped: ((4, 0.5), (3, 0.5)),
    _noisy: ((11, 3), (9, 3)),
    _noisy_photograph: ((1, 3), (1, 2)),
    stated_by(restoring.noise): ((1, 0.5), (1, 0.5)),
    stated_by(restoring.holes): ((8, 5), (8, 5)),
    stated_by(restoring.mosaic): ((0, 14), (0, 14)),
    stated_by(restoring.reduced): ((4, 3), (6, 4)),
    stated_by(restoring.shots): ((4, 8), (4, 8)),
    stated_by(restoring.low_frequencies): ((2, 2), (12, 8)),
    stated_by(restoring.scan): ((6, 2), (11, 4)),
    restoring.complex_scan: ((1, 0), (2, 0)),
}
_TASKS: dict[str, dict[Problem, Shares]] = {
    "denoise": {_noisy: (4, 1), _noisy_photograph: (1, 1)},
    "deblur": {deblurring.blurred: (1, 1)},
    "restore": {problem: mixes[0] for problem, mixes in _MIXES.items()},
    "reconstruct": {problem: mixes[1] for problem, mixes in _MIXES.items()},
}


def loss_of(network: Trained, stage: Stage, sharp: Tensor, draws: Draws) -> Tensor:
    """The loss on one kind of problem, drawn at random from those of the stage's task."""
    precision = torch.autocast("cpu", torch.bfloat16, enabled=has_fast_bfloat16(sharp.device))
    problems = _TASKS[stage.task]
    shares = np.array([both[sharp.shape[1] == 3] for both in problems.values()])
    problem = list(problems)[draws.shared.choice(len(shares), p=shares / shares.sum())]
    with reusing_transfers():
        with torch.no_grad():
            example = problem(sharp, draws)
        with precision:
            estimates = list(network.passes(example.fidelity))
        return example.loss(estimates)
