"""Pretraining on white noise. The network learns several times as fast as in the whole solver."""

import torch
from torch import Tensor

from torchfej.app.training.example import Draws
from torchfej.operators.blur import Blur
from torchfej.operators.kernels import gaussian_kernel
from torchfej.priors.first_network import FirstNetwork
from torchfej.priors.learned import AnyNetwork

_FIRST_PASS_WEIGHT = 0.3


def loss_of(network: AnyNetwork, sharp: Tensor, draws: Draws) -> Tensor:
    """The loss of two passes, each after a data step, so that the network learns to use memory."""
    level = draws.log_uniform(4 / 255, 50 / 255, len(sharp))
    noisy, floor = sharp + level * draws.white_noise(sharp), 0.2 * level

    def log_error(x: Tensor) -> Tensor:
        return ((x - sharp).square().mean((1, 2, 3), keepdim=True) + floor.square()).log().mean()

    if isinstance(network, FirstNetwork):
        return log_error(network(noisy, level, torch.zeros_like(sharp)))
    start = Blur(gaussian_kernel(draws.own.uniform(0.6, 2)), "reflect")(noisy)
    memory = network.first_memory(torch.zeros_like(sharp), level)
    bias = torch.zeros_like(network.biases[0, :1])
    first, memory = network(noisy, noisy - start, level, memory, bias, 0)
    share = draws.log_uniform(0.5, 1, len(sharp))
    change = share * (noisy - first)
    second, _ = network(first + change, change, share * level, memory, bias, 0)
    return log_error(second) + _FIRST_PASS_WEIGHT * log_error(first)
