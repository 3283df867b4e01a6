"""The top level of a config: one restoration, or a study of relaxations."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from torchfej.app.config.observations import Interval, ObservationSpec
from torchfej.app.config.prior import PriorSpec
from torchfej.app.config.section import (
    MOST_REPEATS,
    ConfigPath,
    Iterations,
    Repeats,
    Section,
    require_one_of,
)
from torchfej.app.config.sets import SetSpec

_MOST_SETS = 100_000
BlockSize = Annotated[int, Field(gt=0, le=1_000_000)]


class DrawnRelaxation(Section):
    """A relaxation drawn at each step, from an interval or from a list."""

    uniform: Interval | None = None
    choice: tuple[PositiveFloat, ...] | None = None
    probabilities: tuple[PositiveFloat, ...] | None = None

    @model_validator(mode="after")
    def _has_one_law(self) -> Self:
        require_one_of(self, "uniform", "choice")
        if self.probabilities is not None and len(self.probabilities) != len(self.choice or ()):
            raise ValueError("probabilities needs one number for each value of choice")
        return self


RelaxationSpec = Annotated[float, Field(gt=0, lt=2)] | DrawnRelaxation


class Solver(Section):
    """The arguments of `torchfej.solve`. Those left out take its defaults."""

    method: Literal["fast", "extrapolated", "error_tolerant"] = "fast"
    tol: NonNegativeFloat | None = None
    max_iter: NonNegativeInt | None = None
    relaxation: RelaxationSpec | None = None
    block_size: BlockSize | None = None
    probabilities: tuple[PositiveFloat, ...] | None = None
    weights: tuple[PositiveFloat, ...] | None = None
    check_every: PositiveInt | None = None

    @model_validator(mode="after")
    def _suits_the_method(self) -> Self:
        for key in ("block_size", "probabilities", "weights"):
            if self.method == "fast" and getattr(self, key) is not None:
                raise ValueError(f"the fast method has no {key}. Add 'method: extrapolated'")
        return self


class ProblemJob(Section):
    """What both jobs say: the data, what is known about it, and where to start."""

    version: Literal[1]
    job: str
    out: ConfigPath = Path("out")
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    truth: ConfigPath | None = None
    white: PositiveFloat = 1.0
    observations: Annotated[tuple[ObservationSpec, ...], Field(min_length=1)]
    sets: Annotated[tuple[SetSpec, ...], Field(min_length=1)]
    start: Literal["observed", "zeros"] | ConfigPath = "observed"
    precision: Literal["float32", "float64"] = "float32"
    device: str = "cpu"
    overrun: Annotated[int, Field(gt=0, le=1000)] = 4

    @model_validator(mode="after")
    def _names_only_what_exists(self) -> Self:
        if self.truth is None and not all(entry.files for entry in self.observations):
            raise ValueError("an observation has no files. Add them, or truth to simulate it from")
        for spec in self.sets:
            if self.truth is None and any(value == "truth" for _, value in spec):
                raise ValueError(f"{spec.kind} asks for the truth. Give a value, or add truth")
            last = max(getattr(spec, "observations", None) or [0])
            if last > len(self.observations):
                raise ValueError(
                    f"{spec.kind} names observation {last}. "
                    f"Count the entries of observations, from 1 to {len(self.observations)}"
                )
        return self

    @model_validator(mode="after")
    def _is_within_limits(self) -> Self:
        if (simulated := sum(entry.count or 0 for entry in self.observations)) > MOST_REPEATS:
            raise ValueError(f"count adds up to {simulated:,}, over the limit of {MOST_REPEATS:,}")
        counts = [entry.count or len(entry.files or [None]) for entry in self.observations]
        chosen = [spec.observations for spec in self.sets if hasattr(spec, "observations")]
        sets = sum(sum(counts[n - 1] for n in each) if each else sum(counts) for each in chosen)
        if sets > _MOST_SETS:
            raise ValueError(f"sets stands for {sets:,} sets, over the limit of {_MOST_SETS:,}")
        return self


class RestoreJob(ProblemJob):
    """One run of one method. With a prior or `choose`, a second run gives the result."""

    job: Literal["restore"] = "restore"
    prior: PriorSpec | None = None
    choose: Literal["nearest", "least_variation", "compromise"] | None = None
    weights: tuple[PositiveFloat | Literal["hard"], ...] | None = None
    solver: Solver = Solver()

    @model_validator(mode="after")
    def _chooses_in_one_way(self) -> Self:
        if self.prior is not None and self.choose is not None:
            raise ValueError("prior and choose each pick an image of the sets. Keep one")
        if self.weights is not None:
            if self.choose != "compromise":
                raise ValueError("weights is for a compromise. Add 'choose: compromise'")
            if len(self.weights) != len(self.sets) or set(self.weights) == {"hard"}:
                raise ValueError(
                    f"weights needs {len(self.sets)} entries, one for each set, and not all hard"
                )
        return self

    @model_validator(mode="after")
    def _has_odds_for_each_set(self) -> Self:
        odds = self.solver.probabilities
        if odds is not None and len(odds) != len(self.sets):
            raise ValueError(f"probabilities needs {len(self.sets)} numbers, one for each set")
        return self


class Block(Section):
    """A block size to study, and how many of its iterations to plot."""

    block_size: BlockSize
    iterations: Iterations


class StudyJob(ProblemJob):
    """Repeated runs of the paper's method for each block and relaxation, and the fast method."""

    job: Literal["study"]
    runs: Repeats = 10
    relaxations: Annotated[tuple[RelaxationSpec, ...], Field(min_length=1)]
    blocks: Annotated[tuple[Block, ...], Field(min_length=1)]

    @model_validator(mode="after")
    def _has_no_repeats(self) -> Self:
        sizes = [block.block_size for block in self.blocks]
        if len(set(sizes)) < len(sizes) or len(set(self.relaxations)) < len(self.relaxations):
            raise ValueError("a block size or a relaxation is listed twice. Keep one")
        return self
