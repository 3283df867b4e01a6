"""The learned prior: its weights, and the precision in which it runs."""

import functools
from dataclasses import replace
from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import load
from torch import Tensor

from torchfej.imaging.network import Network
from torchfej.imaging.plug_and_play import with_network
from torchfej.imaging.scene import Scene

SHIPPED_WEIGHTS = Path(__file__).with_name("prior.safetensors")

# Whole images do best at a slightly lower level than the patches of training.
_NOISE_SHARE = 0.9


def learned(scene: Scene, weights: Path, start_iterations: int) -> Tensor:
    """The canvas restored by the network with these weights."""
    x = scene.start
    dtype = torch.bfloat16 if x.dtype == torch.float32 and has_fast_bfloat16(x.device) else x.dtype
    network = _prepared(weights, weights.stat().st_mtime_ns, x.device, x.dtype, dtype)
    scene = replace(scene, noise=_NOISE_SHARE * scene.noise)
    return with_network(scene, network, start_iterations)[-1]


def has_fast_bfloat16(device: torch.device) -> bool:
    """Whether bfloat16 runs in hardware. Emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_available() and torch.cuda.get_device_capability(device)[0] >= 8
    return (
        device.type == "cpu"
        and torch.backends.mkldnn.is_available()
        and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    )


def read_network(path: Path) -> Network:
    with torch.random.fork_rng([]), torch.device("cpu"):
        network = Network()
    try:
        weights = load(path.read_bytes())
        network.load_state_dict({name: w.float() for name, w in weights.items()}, assign=True)
    except (SafetensorError, RuntimeError) as error:
        raise ValueError(
            f"{path} does not hold weights of the learned prior. Make them with train_prior.py."
        ) from error
    return network


@functools.lru_cache(maxsize=4)
def _prepared(
    path: Path, modified: int, device: torch.device, outer: torch.dtype, inner: torch.dtype
) -> Network:
    """Read once. ``modified`` only makes a rewritten file miss the cache."""
    with torch.inference_mode(False):  # a later call may need gradients through it
        network = read_network(path).requires_grad_(False).to(device, outer)
        for name, weight in network.named_parameters():
            if name.endswith((".weight", ".bias", "tail")):
                layout = torch.channels_last if weight.ndim == 4 else torch.contiguous_format
                weight.data = weight.data.to(inner, memory_format=layout)
    return network
