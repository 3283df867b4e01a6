"""The learned prior as a module: its weights, their files, and the precision in which they run."""

import functools
import importlib
import os
from pathlib import Path
from types import ModuleType

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save, save_file
from torch import Tensor, nn

from torchfej.core.colour import OPPONENT
from torchfej.core.tensors import require
from torchfej.priors.schedule import Network
from torchfej.priors.unet import Weights, channels_last
from torchfej.priors.weights import NAMED_PRIORS, current_place

FORMAT_VERSION = 4
"""Of a file of weights. Each earlier one needs another network or start, and is not stated."""

_ONLY_IN_THIS_FORMAT = "phases.0.middle.0.first.weight"


class LearnedPrior(nn.Module):
    """The learned prior with its weights as parameters, to tune on your own images.

    Give it as any ``prior=``. In a layer it is a submodule, so an optimizer and a ``state_dict``
    find its weights.

    Args:
        weights: ``"learned"``, ``"large"``, a ``.safetensors`` file, or the ``state_dict`` of
            another. They set the network's sizes.

    Raises:
        ValueError: If they are not those of a learned prior, or are from a later release.

    Example:
        >>> from torchfej import Deblur, gaussian_kernel
        >>> layer = Deblur(gaussian_kernel(1.0), prior=LearnedPrior())
        >>> round(sum(each.numel() for each in layer.parameters()) / 1e6, 1)
        2.5
    """

    def __init__(self, weights: str | os.PathLike[str] | Weights = "learned") -> None:
        super().__init__()
        source = str(weights) if isinstance(weights, (str, os.PathLike)) else "The state_dict"
        if isinstance(weights, (str, os.PathLike)):
            path = weights_of(weights)
            require(path is not None, 'Total variation has no weights. Use it as prior="tv".')
            weights = _read(current_place(path or Path()))
        is_current = _ONLY_IN_THIS_FORMAT in weights
        self.format_version = FORMAT_VERSION if is_current else _earlier().version_of(weights)
        for name, values in sorted(weights.items()):
            owner: nn.Module = self
            *parents, own_name = name.split(".")
            for parent in parents:
                if not hasattr(owner, parent):
                    owner.add_module(parent, nn.Module())
                owner = owner.get_submodule(parent)
            owner.register_parameter(
                own_name, nn.Parameter(values.detach().to(torch.float32, copy=True))
            )
        device = next((each.device for each in weights.values()), None)
        self.register_buffer("opponent", torch.tensor(OPPONENT, device=device), persistent=False)
        try:
            with torch.no_grad():
                self.network_for(torch.empty(0, 1, 0, 0, device=device))
        except (KeyError, RuntimeError, ValueError) as error:
            raise ValueError(_not_weights(source)) from error

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a ``.safetensors`` file, which ``prior=`` and ``--prior`` read."""
        require(Path(path).suffix.lower() == ".safetensors", f"{path} must end in .safetensors.")
        weights = {name: each.contiguous() for name, each in self.state_dict().items()}
        save_file(weights, path, self._metadata())

    def to_bytes(self) -> bytes:
        """The contents of a file in half precision, as the shipped weights are."""
        weights = {name: each.half().contiguous() for name, each in self.state_dict().items()}
        return save(weights, self._metadata())

    def network_for(self, x: Tensor) -> Network:
        """The weights as they now are, ready for images like ``x``. Gradients reach them."""
        named = (*self.named_parameters(), *self.named_buffers())
        weights = {name: values.to(x.device) for name, values in named}
        is_current = self.format_version == FORMAT_VERSION
        kind = Network if is_current else _earlier().network_of(self.format_version, weights)
        return kind(weights, convolution_dtype(x), x.shape[1:-2].numel() == 3)

    def as_constants(self) -> "LearnedPrior":
        """Turn shipped weights into buffers that neither an optimizer nor a ``state_dict`` sees.

        The filters go back to their file's half precision, in the layout that is quickest to cast.
        """
        for module in self.modules():
            for name, weight in list(module.named_parameters(recurse=False)):
                delattr(module, name)
                values = weight.detach().half() if name in ("weight", "bias") else weight.detach()
                values = channels_last(values, values.dtype) if name == "weight" else values
                module.register_buffer(name, values, persistent=False)
        return self

    def __repr__(self) -> str:
        return f"LearnedPrior({sum(each.numel() for each in self.parameters()):,} parameters)"

    def _metadata(self) -> dict[str, str]:
        return {"format_version": str(self.format_version)}


def weights_of(prior: str | os.PathLike[str]) -> Path | None:
    """The file that a prior's name stands for, or None for total variation."""
    name = os.fspath(prior).lower() if isinstance(prior, (str, os.PathLike)) else ""
    require(
        name in NAMED_PRIORS or name.endswith(".safetensors"),
        'prior must be "learned", "large", "tv", a .safetensors file, a LearnedPrior or a '
        f"denoiser, got {prior!r}.",
    )
    return NAMED_PRIORS.get(name, Path(prior))


def network_for(prior: str | os.PathLike[str] | LearnedPrior, x: Tensor) -> Network:
    """The network, ready for images like ``x``. A file is read and prepared only once."""
    if isinstance(prior, LearnedPrior):
        return prior.network_for(x)
    path = current_place(weights_of(prior) or Path())
    kind = x.device, x.dtype, convolution_dtype(x), x.shape[1:-2].numel() == 3
    return _prepared(path, path.stat().st_mtime_ns, *kind)


def convolution_dtype(x: Tensor) -> torch.dtype:
    """bfloat16 where it is fast, but not for ONNX, whose runtime has no such convolutions."""
    is_onnx = torch.compiler.is_exporting() and torch.onnx.is_in_onnx_export()
    is_fast = x.dtype == torch.float32 and has_fast_bfloat16(x.device) and not is_onnx
    return torch.bfloat16 if is_fast else x.dtype


def has_fast_bfloat16(device: torch.device) -> bool:
    """Whether bfloat16 runs in hardware. Emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_available() and torch.cuda.get_device_capability(device)[0] >= 8
    return (
        device.type == "cpu"
        and torch.backends.mkldnn.is_available()
        and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    )


@functools.lru_cache(maxsize=4)
def _prepared(
    path: Path,
    modified: int,
    device: torch.device,
    dtype: torch.dtype,
    inner: torch.dtype,
    is_colour: bool,
) -> Network:
    """``modified`` and ``inner`` only make a rewritten file or another precision miss the cache."""
    with torch.inference_mode(False):  # a later call may need gradients through it
        like = torch.empty(0, 3 if is_colour else 1, 0, 0, device=device, dtype=dtype)
        return LearnedPrior(path).requires_grad_(False).network_for(like)


def _read(path: Path) -> dict[str, Tensor]:
    path.stat()  # the usual error for a missing file
    try:
        with safe_open(path, "pt") as file:
            version = (file.metadata() or {}).get("format_version", "0")
            weights = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise ValueError(_not_weights(path)) from error
    require(
        version.isdigit() and int(version) <= FORMAT_VERSION,
        f"{path} holds weights of format {version}, from a later release. Upgrade torchfej.",
    )
    return weights


def _not_weights(source: object) -> str:
    return (
        f"{source} does not hold weights of the learned prior. "
        "Make them with LearnedPrior.save or train_prior.py."
    )


def _earlier() -> ModuleType:
    return importlib.import_module("torchfej.stored.networks")
