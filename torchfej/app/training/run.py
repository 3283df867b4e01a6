"""The training loop. Each step has its own seed, so a resumed run equals an unbroken one."""

import argparse
import io
import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchfej.app.config.loading import load_config
from torchfej.app.config.training import Stage, Training
from torchfej.app.terminal import errors_as_messages, progress_bar, say
from torchfej.app.training.corpus import build_pool, in_workers
from torchfej.app.training.example import Example
from torchfej.app.training.graphs import Replays
from torchfej.app.training.optimizer import Optimizer
from torchfej.app.training.tasks import batches_of
from torchfej.core import host
from torchfej.core.heap import reuse_freed_memory
from torchfej.io.destination import atomic_file, claim
from torchfej.operators.transfers import reusing_transfers
from torchfej.priors.learned import LearnedPrior

_WARM_UP_STEPS = 100
_STEPS_PER_CHECKPOINT = 200
_CHECKPOINT = "checkpoint.pt"
_WEIGHTS = {"default": "prior.safetensors", "large": "large.safetensors"}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Train torchfej's learned prior.")
    parser.add_argument("--config", type=Path, required=True, help="a YAML file")
    path = parser.parse_args(arguments).config
    with errors_as_messages():
        say(f"Wrote {train(load_config(path, Training))}")


def train(settings: Training) -> Path:
    """Train, or resume from the checkpoint in ``settings.out``. Returns the last weights."""
    checkpoint, stages = settings.out / _CHECKPOINT, settings.stages
    outputs = [settings.out / _WEIGHTS[stage.prior] for stage in stages]
    claim([checkpoint, *dict.fromkeys(outputs)], inputs=filter(None, [settings.start_from]))
    saved = _read_checkpoint(checkpoint, settings) if checkpoint.exists() else None
    first, weights = (saved["stage"], saved["network"]) if saved else (0, settings.start_from)
    if weights is None and stages[0].prior == "default":
        prior = _untrained(settings.seed)
    else:
        prior = LearnedPrior("large" if weights is None else weights)
    reuse_freed_memory()
    with progress_bar(None, "preparing images"):
        pool = build_pool(settings.photographs, settings.tiles, settings.seed, settings.workers)
    for number in range(first, len(stages)):
        if number > first and stages[number].prior != stages[number - 1].prior:
            prior = LearnedPrior("large")
        _train_stage(settings, number, prior, pool, saved if number == first else None)
        with atomic_file(outputs[number]) as file:
            file.write(prior.to_bytes())
    return outputs[-1]


def _train_stage(
    settings: Training, number: int, prior: LearnedPrior, pool: Tensor, saved: dict[str, Any] | None
) -> None:
    stage = settings.stages[number]
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    optimizer, replays, done = Optimizer(prior.to(device)), Replays(device), 0
    if saved is not None:
        optimizer.load_state_dict(saved["optimizer"])
        done = saved["steps"]

    def learn_from(example: Example) -> None:
        with host.unchecked(), reusing_transfers():
            optimizer.add(example.loss(prior))

    make = partial(batches_of, stage, pool, (settings.seed, number))
    loader = in_workers(make, range(done, stage.steps), settings.workers, device.type == "cuda")
    with progress_bar(stage.steps, f"stage {number + 1}") as bar:
        for steps, batches in enumerate(loader, done + 1):
            for batch in batches:
                replays.run_on(batch, learn_from)
            optimizer.rate.fill_(_learning_rate(stage, steps - 1))
            replays.run("step", optimizer.step)
            bar.update(completed=steps)
            if steps % _STEPS_PER_CHECKPOINT == 0 or steps == stage.steps:
                bar.update(note=f"loss {optimizer.loss:.2f}")
                state = {"network": prior.state_dict(), "optimizer": optimizer.state_dict()}
                _write_checkpoint(settings, state | {"stage": number, "steps": steps})


def _learning_rate(stage: Stage, step: int) -> float:
    cooling = (stage.steps - step) / max(1, stage.cool_down * stage.steps)
    return stage.learning_rate * min(1, (step + 1) / _WARM_UP_STEPS, cooling)


@torch.no_grad()
def _untrained(seed: int) -> LearnedPrior:
    """The default's sizes, with random filters. It begins as no denoiser at all."""
    prior, generator = LearnedPrior(), torch.Generator().manual_seed(seed)
    for name, weight in prior.named_parameters():
        if name.endswith(("weight", "head", "context", "mixing")):
            deviation = 0.5 if name == "mixing" else (3 * weight[0].numel()) ** -0.5
            weight.normal_(0, deviation, generator=generator)
        else:
            weight.fill_(0.4 if ".keep_" in name else 0)
    return prior


def _write_checkpoint(settings: Training, state: dict[str, Any]) -> None:
    buffer = io.BytesIO()  # since `torch.save` would hide a full disk behind an error of its own
    torch.save(state | {"recipe": settings.model_dump_json(exclude={"out"})}, buffer)
    with atomic_file(settings.out / _CHECKPOINT) as file:
        file.write(buffer.getvalue())


def _read_checkpoint(path: Path, settings: Training) -> dict[str, Any]:
    """Load it if the settings match. Stages not yet begun may differ, so a run can be extended."""
    remedy = "Delete it, or choose another out."
    try:
        saved = torch.load(path, "cpu", weights_only=True)
        before = vars(Training.model_construct(**json.loads(saved["recipe"])))
        stages, keys = before["stages"][: saved["stage"] + 1], Stage.model_fields
        begun = [Stage(**{key: each[key] for key in each if key in keys}) for each in stages]
    except Exception as error:  # the unpickler raises anything on a damaged file
        raise ValueError(f"{path} cannot be read as a checkpoint. {remedy}") from error
    now = settings.model_dump(mode="json", exclude={"out", "workers", "stages"})
    if any(before[key] != now[key] for key in now) or begun != settings.stages[: len(begun)]:
        raise ValueError(f"{path} is from other settings. {remedy}")
    return saved
