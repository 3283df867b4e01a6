"""The learned prior: its weights, and the precision in which it runs."""

import copy
import functools
from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import load
from torch import Tensor, nn

from torchfej.priors.network import Block, channels_last
from torchfej.priors.unrolled import LargePrior, LearnedPrior
from torchfej.priors.weights import current_place
from torchfej.stored.first_network import FirstNetwork
from torchfej.stored.second_network import Network

Trained = LearnedPrior | Network | FirstNetwork
NETWORKS = LearnedPrior, Network, FirstNetwork  # torch 2.9 cannot trace a check against a union
_TELLING: list[tuple[str, type[Trained]]] = [
    ("change_head", FirstNetwork),
    ("gaps", Network),
    ("closing_schedule", LargePrior),
]

_CONVOLUTIONS = (".weight", ".bias", "tail", ".head", "context", "gaps")


def network_for(weights: Path | Trained, x: Tensor) -> Trained:
    """The network with these weights, or a `frozen` one, ready for images like ``x``."""
    dtype = torch.bfloat16 if x.dtype == torch.float32 and has_fast_bfloat16(x.device) else x.dtype
    if not isinstance(weights, Path):
        return _converted(weights, x.device, x.dtype, dtype)
    weights = current_place(weights)
    return _prepared(weights, weights.stat().st_mtime_ns, x.device, x.dtype, dtype)


def frozen(network: Trained) -> Trained:
    """Turn the weights into buffers that neither an optimizer nor a ``state_dict`` sees."""
    for module in network.modules():
        for name, weight in list(module.named_parameters(recurse=False)):
            delattr(module, name)
            module.register_buffer(name, weight.detach(), persistent=False)
    return network


def has_fast_bfloat16(device: torch.device) -> bool:
    """Whether bfloat16 runs in hardware. Emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_available() and torch.cuda.get_device_capability(device)[0] >= 8
    return (
        device.type == "cpu"
        and torch.backends.mkldnn.is_available()
        and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    )


def network_with(weights: dict[str, Tensor]) -> Trained:
    """The names of the weights tell which network they are for."""
    with torch.random.fork_rng([]), torch.device("cpu"):
        network = next((kind for name, kind in _TELLING if name in weights), LearnedPrior)()
        if "phases.0.middle.0.first.weight" in weights:
            assert isinstance(network, LearnedPrior)
            _size_like(network, weights)
    network.load_state_dict({name: w.float() for name, w in weights.items()}, assign=True)
    return network


def _size_like(network: LearnedPrior, weights: dict[str, Tensor]) -> None:
    network.middle, network.coarse, network.needs_start = nn.Sequential(), nn.Sequential(), False
    for name in sorted(weights):
        if name.endswith(".first.weight"):
            network.set_submodule(name.removesuffix(".first.weight"), Block(1, 1))
    for name, values in weights.items():
        owner, _, own_name = name.rpartition(".")
        network.get_submodule(owner).register_parameter(own_name, nn.Parameter(values.float()))
    network.down_fine.out_channels = network.down_fine.weight.shape[0]


def read_network(path: Path) -> Trained:
    try:
        return network_with(load(current_place(path).read_bytes()))
    except (SafetensorError, RuntimeError) as error:
        raise ValueError(
            f"{path} does not hold weights of the learned prior. Make them with train_prior.py."
        ) from error


@functools.lru_cache(maxsize=4)
def _prepared(
    path: Path, modified: int, device: torch.device, outer: torch.dtype, inner: torch.dtype
) -> Trained:
    """Read once. ``modified`` only makes a rewritten file miss the cache."""
    with torch.inference_mode(False):  # a later call may need gradients through it
        return _converted(frozen(read_network(path)), device, outer, inner)


def _converted(
    network: Trained, device: torch.device, outer: torch.dtype, inner: torch.dtype
) -> Trained:
    """A copy whose convolutions run in the ``inner`` type, and the rest in the ``outer``."""
    new = {}
    for name, values in network.named_buffers():
        moved = values.to(device, inner if name.endswith(_CONVOLUTIONS) else outer)
        new[id(values)] = channels_last(moved) if moved.ndim == 4 else moved
    return copy.deepcopy(network, new)
