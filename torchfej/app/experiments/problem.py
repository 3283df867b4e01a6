"""A config's problem, with every file read and every set built."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torchfej.app.config.jobs import ProblemJob
from torchfej.app.devices import usable_device
from torchfej.app.experiments.files import Source, read_like, read_source
from torchfej.app.experiments.guess import first_guess
from torchfej.app.experiments.observations import Observation, from_file, simulate
from torchfej.app.experiments.sets import SetBuilder
from torchfej.core.tensors import require
from torchfej.io.errors import MAX_PIXELS, FileContentError
from torchfej.sets.base import ConvexSet

_MOST_SIMULATED_VALUES = 4 * MAX_PIXELS


@dataclass(frozen=True)
class Experiment:
    """What a job solves, on its device.

    Attributes:
        groups: The sets of each entry of the config's list.
        x0: Where a run starts.
        truth: The clean image, if there is one.
        observation: The first observation, on the CPU.
        source: The file that the result is written like: the first observed, or else the truth.
        notes: What reading the files changed or left out.
    """

    groups: list[list[ConvexSet]]
    x0: Tensor
    truth: Tensor | None
    observation: Observation
    source: Source
    notes: list[str]

    @property
    def sets(self) -> list[ConvexSet]:
        return [each for group in self.groups for each in group]


def build_problem(job: ProblemJob) -> Experiment:
    """Read or simulate the observations of a job, and build its sets.

    Raises:
        OSError: If a file cannot be read.
        ValueError: If a file is unusable, or the parts do not fit together.
    """
    dtype, device = getattr(torch, job.precision), usable_device(job.device)
    sources, truth = {}, None
    if job.truth is not None:
        sources[job.truth] = read_source(job.truth, job.white)
        truth = sources[job.truth].values.to(dtype)
        count = sum(spec.count or 0 for spec in job.observations)
        require(
            count <= 1 or count * truth.numel() <= _MOST_SIMULATED_VALUES,
            f"a count of {count:,} makes {count * truth.numel():,} values, over the limit of "
            f"{_MOST_SIMULATED_VALUES:,}. Simulate fewer observations, or crop the truth.",
        )
    files = dict.fromkeys(file for spec in job.observations for file in spec.files or ())
    sources |= {file: read_source(file, job.white, may_have_gaps=True) for file in files}
    notes = [f"{file}: {note}" for file, source in sources.items() for note in source.notes]

    rng, observations = torch.Generator().manual_seed(job.seed), []
    for number, spec in enumerate(job.observations, 1):
        with _blamed_on(f"observation {number}"):
            if spec.files:
                made = [from_file(spec, f, sources[f].values.to(dtype), notes) for f in spec.files]
            elif truth is not None:  # as the schema makes sure
                made = [simulate(spec, truth, rng, notes) for _ in range(spec.count or 1)]
        observations.append(made)

    x0 = _start(job, [each for made in observations for each in made], truth)
    builder, groups = SetBuilder(x0, truth, observations, job.white, rng, notes), []
    for number, entry in enumerate(job.sets, 1):
        with _blamed_on(f"set {number} ({entry.kind})"):
            groups.append([each.to(device) for each in builder.build(entry)])
    first, seen = job.observations[0], observations[0][0]
    source = sources[(first.files or list(sources))[0]]
    if first.files and any(step.kind == "matrix" for step in first.operator):
        source = Source.of_floats(x0)  # the samples say nothing of the image's file
    truth = None if truth is None else truth.to(device)
    return Experiment(groups, x0.to(device), truth, seen, source, list(dict.fromkeys(notes)))


def _start(job: ProblemJob, observations: list[Observation], truth: Tensor | None) -> Tensor:
    guesses = [first_guess(each.steps, each.data) for each in observations]
    shapes = sorted({tuple(x.shape) for x in [*guesses, truth] if x is not None})
    require(
        len(shapes) == 1,
        f"the files stand for images of different shapes, {shapes[0]} and {shapes[-1]}. "
        "Check their sizes, channels and operators.",
    )
    if isinstance(job.start, Path):
        return read_like(job.start, guesses[0], job.white)
    return guesses[0] if job.start == "observed" else torch.zeros_like(guesses[0])


@contextmanager
def _blamed_on(part: str) -> Iterator[None]:
    try:
        yield
    except FileContentError:
        raise
    except ValueError as error:
        raise ValueError(f"{part}: {error}") from error
