"""What the network is asked to do in each stage of training."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchfej.app.config.training import Stage
from torchfej.app.training import deblurring, denoising, restoring
from torchfej.app.training.example import Draws, Example
from torchfej.app.training.restoring import stated_by
from torchfej.app.training.shortcuts import cheap_passes
from torchfej.operators.transfers import reusing_transfers
from torchfej.priors.choice import passes
from torchfej.priors.learned import AnyNetwork, has_fast_bfloat16

Problem = Callable[[Tensor, Draws], Example]
Shares = tuple[float, float]
"""A problem's share of the grey batches, and of the colour ones."""

# For `restore`, and for `reconstruct`. The problems that lose most of the image learn slowest, so
# the second gives them more of the batches.
_MIXES: dict[Problem, tuple[Shares, Shares]] = {
    deblurring.blurred: ((53, 25), (38, 22)),
    deblurring.photographed: ((8, 49), (5, 42)),
    deblurring.counted: ((11, 2), (9, 2)),
    stated_by(restoring.noise): ((1.5, 1), (1, 1)),
    stated_by(restoring.holes): ((6, 3), (5, 3)),
    stated_by(restoring.mosaic): ((0, 11), (0, 7)),
    stated_by(restoring.reduced): ((5, 3), (6, 4)),
    stated_by(restoring.shots): ((6, 3), (5, 3)),
    stated_by(restoring.low_frequencies): ((4, 1.5), (17, 9)),
    stated_by(restoring.scan): ((5.5, 1.5), (14, 7)),
}
_TASKS: dict[str, dict[Problem, Shares]] = {
    "deblur": {deblurring.blurred: (1, 1)},
    "restore": {problem: mixes[0] for problem, mixes in _MIXES.items()},
    "reconstruct": {problem: mixes[1] for problem, mixes in _MIXES.items()},
}


def loss_of(network: AnyNetwork, stage: Stage, sharp: Tensor, draws: Draws) -> Tensor:
    """The loss on one kind of problem, drawn at random from those of the stage's task."""
    precision = torch.autocast("cpu", torch.bfloat16, enabled=has_fast_bfloat16(sharp.device))
    if stage.task == "denoise":
        with precision:
            return denoising.loss_of(network, sharp, draws)
    problems, solver = _TASKS[stage.task], cheap_passes if stage.shortcuts else passes
    shares = np.array([both[sharp.shape[1] == 3] for both in problems.values()])
    problem = list(problems)[draws.shared.choice(len(shares), p=shares / shares.sum())]
    with reusing_transfers():
        with torch.no_grad():
            example = problem(sharp, draws)
        with precision:
            estimates = list(solver(example.fidelity, network))
        return example.loss(estimates)
