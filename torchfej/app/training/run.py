"""The training loop. Each step has its own seed, so a resumed run equals an unbroken one."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors.torch import save
from torch import Tensor

from torchfej.app.config.loading import load_config
from torchfej.app.config.training import Stage, Training
from torchfej.app.terminal import errors_as_messages, progress_bar, say
from torchfej.app.training import corpus, losses
from torchfej.app.training.optimizer import Optimizer
from torchfej.io.destination import atomic_path, claim
from torchfej.priors.learned import has_fast_bfloat16, read_network
from torchfej.priors.network import Network

_PATCH = 64
_WARM_UP_STEPS = 100
_COOL_DOWN_SHARE = 0.6
_STEPS_PER_CHECKPOINT = 100
_LOSSES = {"denoise": losses.denoising_loss, "deblur": losses.deblurring_loss}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Train torchfej's learned prior.")
    parser.add_argument("--config", type=Path, required=True, help="a YAML file")
    path = parser.parse_args(arguments).config
    with errors_as_messages():
        say(f"Wrote {train(load_config(path, Training))}")


def train(settings: Training) -> Path:
    """Train, or resume from the checkpoint in ``settings.out``. Returns the weights' file."""
    checkpoint, weights = settings.out / "checkpoint.pt", settings.out / "prior.safetensors"
    claim([checkpoint, weights], inputs=filter(None, [settings.start_from]))
    recipe = settings.model_dump_json(exclude={"out"})
    saved = _read_checkpoint(checkpoint, recipe) if checkpoint.exists() else None
    with torch.random.fork_rng([]):
        torch.manual_seed(settings.seed)
        network = read_network(settings.start_from) if settings.start_from else Network()
    if saved is not None:
        network.load_state_dict(saved["network"])
    pool = _pool(settings)
    first_stage, done = (saved["stage"], saved["steps"]) if saved else (0, 0)
    for number, stage in list(enumerate(settings.stages))[first_stage:]:
        optimizer = Optimizer(network.requires_grad_())
        if saved is not None and 0 < done < stage.steps:
            optimizer.load_state_dict(saved["optimizer"])
        with progress_bar(stage.steps, stage.task) as bar:
            for step in range(done, stage.steps):
                rng = np.random.default_rng([settings.seed, number, step])
                loss = _accumulate_gradient(network, stage, pool, rng)
                optimizer.step(_learning_rate(stage, step))
                bar.update(completed=step + 1, note=f"loss {loss:.2f}")
                if (step + 1) % _STEPS_PER_CHECKPOINT == 0 or step + 1 == stage.steps:
                    state = {"network": network.state_dict(), "optimizer": optimizer.state_dict()}
                    place = {"recipe": recipe, "stage": number, "steps": step + 1}
                    with atomic_path(checkpoint) as temporary:
                        torch.save(state | place, temporary)
        done = 0
    return _write_network(network, weights)


def _read_checkpoint(path: Path, recipe: str) -> dict[str, Any]:
    remedy = "Delete it, or choose another out."
    try:
        saved = torch.load(path, weights_only=True)
        same_settings = saved["recipe"] == recipe
    except Exception as error:  # the unpickler raises anything on a damaged file
        raise ValueError(f"{path} cannot be read as a checkpoint. {remedy}") from error
    if not same_settings:
        raise ValueError(f"{path} is from other settings. {remedy}")
    return saved


def _write_network(network: Network, path: Path) -> Path:
    weights = {name: value.half().contiguous() for name, value in network.state_dict().items()}
    with atomic_path(path) as temporary:
        temporary.write_bytes(save(weights))
    return path


def _pool(settings: Training) -> Tensor:
    with progress_bar(None, "preparing images"):
        if settings.photographs is None:
            photographs, shares = corpus.packaged_photographs()
        else:
            photographs = corpus.photographs_in(settings.photographs)
            shares = [1.0] * len(photographs)
        return corpus.build_pool(photographs, shares, settings.tiles, settings.seed)


def _accumulate_gradient(
    network: Network, stage: Stage, pool: Tensor, rng: np.random.Generator
) -> float:
    total, patches = 0.0, stage.grey_patches + stage.colour_patches
    for channels, count in ((1, stage.grey_patches), (3, stage.colour_patches)):
        if count:
            with torch.autocast("cpu", torch.bfloat16, enabled=has_fast_bfloat16(pool.device)):
                sharp = corpus.draw_patches(pool, count, _PATCH, channels, rng)
                loss = _LOSSES[stage.task](network, sharp, rng) * count / patches
            loss.backward()
            total += loss.item()
    return total


def _learning_rate(stage: Stage, step: int) -> float:
    cooling = (stage.steps - step) / (_COOL_DOWN_SHARE * stage.steps)
    return stage.learning_rate * min(1, (step + 1) / _WARM_UP_STEPS, cooling)
