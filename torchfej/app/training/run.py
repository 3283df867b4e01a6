"""The training loop. Each step has its own seed, so a resumed run equals an unbroken one."""

import argparse
import copy
import io
import json
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors.torch import save
from torch import Tensor, distributed

from torchfej.app.config.loading import load_config
from torchfej.app.config.training import Stage, Training
from torchfej.app.terminal import errors_as_messages, progress_bar, say
from torchfej.app.training import corpus, tasks
from torchfej.app.training.example import Draws
from torchfej.app.training.optimizer import Optimizer
from torchfej.app.training.pace import Pace
from torchfej.core.heap import reuse_freed_memory
from torchfej.core.tensors import require
from torchfej.io.destination import atomic_file, claim
from torchfej.priors.learned import Trained, network_with, read_network
from torchfej.priors.unrolled import LargePrior, LearnedPrior

_WARM_UP_STEPS = 100
_STEPS_PER_CHECKPOINT = 100
_CHECKPOINT, _WEIGHTS = (
    "checkpoint.pt",
    {"default": "prior.safetensors", "large": "large.safetensors"},
)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Train torchfej's learned prior.")
    parser.add_argument("--config", type=Path, required=True, help="a YAML file")
    path = parser.parse_args(arguments).config
    with errors_as_messages():
        say(f"Wrote {train(load_config(path, Training))}")


def train(settings: Training) -> Path:
    """Train, or resume from the checkpoint in ``settings.out``. Returns the last weights."""
    checkpoint = settings.out / _CHECKPOINT
    *others, weights = dict.fromkeys(settings.out / _WEIGHTS[s.prior] for s in settings.stages)
    claim([checkpoint, *others, weights], inputs=filter(None, [settings.start_from]))
    saved = _read_checkpoint(checkpoint, settings) if checkpoint.exists() else None
    # Read before the workers start, so that a bad file is one clear error and not one from each.
    start, sources = _first_weights(settings, saved), _photographs(settings)
    kind = type(network_with(start))
    require(
        saved is not None or settings.stages[0].prior == "large" or kind is not LargePrior,
        "start_from holds a large prior. Add 'prior: large' to each stage.",
    )
    require(
        settings.stages[-1].prior == "default" or issubclass(kind, LearnedPrior),
        "The large prior cannot grow from the weights of 0.1.0 or 0.2.0. Start from others.",
    )
    if settings.workers == 1:
        _work(0, settings, start, saved, sources)
        return weights
    with tempfile.TemporaryDirectory() as folder:
        meeting = (Path(folder) / "meeting").as_uri()
        arguments = meeting, settings, start, saved, sources
        torch.multiprocessing.spawn(_work_together, arguments, settings.workers)
    return weights


def _work_together(worker: int, meeting: str, settings: Training, *rest: Any) -> None:
    torch.set_num_threads(max(1, torch.get_num_threads() // settings.workers))
    distributed.init_process_group("gloo", meeting, world_size=settings.workers, rank=worker)
    try:
        _work(worker, settings, *rest)
    finally:
        distributed.destroy_process_group()


def _work(
    worker: int,
    settings: Training,
    start: dict[str, Tensor],
    saved: dict[str, Any] | None,
    sources: tuple[list[Tensor], list[float]],
) -> None:
    reuse_freed_memory()
    network, is_first = network_with({k: v.clone() for k, v in start.items()}), worker == 0
    with progress_bar(None, "preparing images", enabled=is_first):
        tiles = -(-settings.tiles // settings.workers)
        pool = corpus.build_pool(*sources, tiles, [settings.seed, worker])
    first_stage, done = (saved["stage"], saved["steps"]) if saved else (0, 0)
    for number, stage in list(enumerate(settings.stages))[first_stage:]:
        network = _trainable(network, stage, settings.seed)
        optimizer = Optimizer(network)
        if saved is not None and 0 < done < stage.steps:
            optimizer.load_state_dict(copy.deepcopy(saved["optimizer"]))  # workers share it
        with progress_bar(stage.steps, f"stage {number + 1}", enabled=is_first) as bar:
            bar.update(completed=done)
            pace = Pace(settings.workers)
            for step in range(done, stage.steps):
                seed = [settings.seed, number, step]
                with pace.step():
                    loss = _accumulate_gradient(
                        network, stage, pool, seed, worker, settings.workers
                    )
                optimizer.step(_learning_rate(stage, step))
                bar.update(completed=step + 1, note=f"loss {loss:.2f}, {pace}")
                if is_first and (
                    (step + 1) % _STEPS_PER_CHECKPOINT == 0 or step + 1 == stage.steps
                ):
                    state = {"network": network.state_dict(), "optimizer": optimizer.state_dict()}
                    place = {"recipe": _recipe(settings), "stage": number, "steps": step + 1}
                    with atomic_file(settings.out / _CHECKPOINT) as file:
                        file.write(_serialised(state | place))
        if is_first and done < stage.steps:
            say(f"Stage {number + 1}: {pace}; bare convolutions reach {pace.of_convolutions()}.")
        if is_first:
            _write_network(network, settings.out / _WEIGHTS[stage.prior])
        done = 0


def _trainable(network: Trained, stage: Stage, seed: int) -> Trained:
    """Of the large prior only the closing passes learn, so the others need no backward pass."""
    if stage.prior == "default":
        return network.requires_grad_()
    assert isinstance(network, LearnedPrior)
    if not isinstance(network, LargePrior):
        with torch.random.fork_rng([]):
            torch.manual_seed(seed)
            network = LargePrior.grown_from(network)
    network.requires_grad_(False).is_mirrored = False
    for weight in network.closing_weights():
        weight.requires_grad_()
    return network


def _serialised(checkpoint: dict[str, Any]) -> bytes:
    """In memory, since `torch.save` would hide a full disk behind an error of its own."""
    torch.save(checkpoint, buffer := io.BytesIO())
    return buffer.getvalue()


def _recipe(settings: Training) -> str:
    return settings.model_dump_json(exclude={"out"})


def _read_checkpoint(path: Path, settings: Training) -> dict[str, Any]:
    """Load it if the settings match. Stages not yet begun may differ, so a run can be extended."""
    remedy = "Delete it, or choose another out."
    try:
        saved = torch.load(path, weights_only=True)
        before = Training.model_construct(**json.loads(saved["recipe"]))
        begun = [Stage(**stage) for stage in vars(before)["stages"][: saved["stage"] + 1]]
    except Exception as error:  # the unpickler raises anything on a damaged file
        raise ValueError(f"{path} cannot be read as a checkpoint. {remedy}") from error
    now = json.loads(_recipe(settings))
    is_same = all(getattr(before, key) == now[key] for key in now.keys() - {"stages"})
    if not is_same or begun != settings.stages[: len(begun)]:
        raise ValueError(f"{path} is from other settings. {remedy}")
    return saved


def _first_weights(settings: Training, saved: dict[str, Any] | None) -> dict[str, Tensor]:
    if saved is not None:
        return saved["network"]
    if settings.start_from is not None:
        return read_network(settings.start_from).state_dict()
    with torch.random.fork_rng([]):
        torch.manual_seed(settings.seed)
        return LearnedPrior().state_dict()


def _write_network(network: Trained, path: Path) -> None:
    weights = {name: value.half().contiguous() for name, value in network.state_dict().items()}
    with atomic_file(path) as file:
        file.write(save(weights))


def _photographs(settings: Training) -> tuple[list[Tensor], list[float]]:
    if settings.photographs is None:
        return corpus.packaged_photographs()
    photographs = corpus.photographs_in(settings.photographs)
    return photographs, [1.0] * len(photographs)


def _accumulate_gradient(
    network: Trained, stage: Stage, pool: Tensor, seed: list[int], worker: int, workers: int
) -> float:
    """Backpropagate this worker's share of a grey and a colour batch. Returns the mean loss."""
    total, patches = 0.0, stage.grey_patches + stage.colour_patches
    for channels, count in ((1, stage.grey_patches), (3, stage.colour_patches)):
        if count:
            draws = Draws(*(np.random.default_rng([*seed, channels, i]) for i in (0, worker + 1)))
            sharp = corpus.draw_patches(
                pool, -(-count // workers), stage.patch, channels, draws.own
            )
            loss = tasks.loss_of(network, stage, sharp, draws) * count / patches
            (loss / workers).backward()
            total += loss.item()
    return total


def _learning_rate(stage: Stage, step: int) -> float:
    cooling = (stage.steps - step) / max(1, stage.cool_down * stage.steps)
    return stage.learning_rate * min(1, (step + 1) / _WARM_UP_STEPS, cooling)
