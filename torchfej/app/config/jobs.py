"""The top level of a config: one restoration, or a study of relaxations."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from torchfej.app.config.observations import Interval, ObservationSpec
from torchfej.app.config.section import MOST_REPEATS, ConfigPath, PriorSpec, Repeats, Section, Some
from torchfej.app.config.sets import SetSpec

_MOST_SETS = 100_000
BlockSize = Annotated[int, Field(gt=0, le=1_000_000)]


class DrawnRelaxation(Section):
    """A relaxation drawn at each step, from an interval or from a list."""

    uniform: Interval | None = None
    choice: tuple[PositiveFloat, ...] | None = None
    probabilities: tuple[PositiveFloat, ...] | None = None
    one_of = "uniform", "choice"

    def check(self) -> None:
        if self.probabilities is not None and len(self.probabilities) != len(self.choice or ()):
            raise ValueError("probabilities needs one number for each value of choice")

    def __str__(self) -> str:
        if self.uniform is not None:
            return "uniform on [{}, {}]".format(*self.uniform)
        values, odds = " or ".join(map(str, self.choice or ())), self.probabilities
        return f"{values} at odds {':'.join(map(str, odds))}" if odds else values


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

    def check(self) -> None:
        for key in self.given("block_size", "probabilities", "weights"):
            if self.method == "fast":
                raise ValueError(f"the fast method has no {key}. Add 'method: extrapolated'")


class ProblemJob(Section):
    """What both jobs say: the data, what is known about it, and where to start."""

    version: Literal[1]
    job: str
    out: ConfigPath = Path("out")
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    truth: ConfigPath | None = None
    white: PositiveFloat = 1.0
    observations: Some[ObservationSpec]
    sets: Some[SetSpec]
    start: Literal["observed", "zeros"] | ConfigPath = "observed"
    precision: Literal["float32", "float64"] = "float32"
    device: str = "cpu"
    overrun: Annotated[int, Field(gt=0, le=1000)] = 4

    def check(self) -> None:
        if self.truth is None and not all(entry.files for entry in self.observations):
            raise ValueError("an observation has no files. Add them, or truth to simulate it from")
        if (simulated := sum(entry.count or 0 for entry in self.observations)) > MOST_REPEATS:
            raise ValueError(f"count adds up to {simulated:,}, over the limit of {MOST_REPEATS:,}")
        counts, sets = [entry.count or len(entry.files or [None]) for entry in self.observations], 0
        for spec in self.sets:
            if self.truth is None and any(value == "truth" for _, value in spec):
                raise ValueError(f"{spec.kind} asks for the truth. Give a value, or add truth")
            chosen = getattr(spec, "observations", ())
            if chosen and max(chosen) > len(counts):
                raise ValueError(
                    f"{spec.kind} names observation {max(chosen)}. "
                    f"Count the entries of observations, from 1 to {len(counts)}"
                )
            sets += sum(counts if chosen is None else (counts[number - 1] for number in chosen))
        if sets > _MOST_SETS:
            raise ValueError(f"sets stands for {sets:,} sets, over the limit of {_MOST_SETS:,}")


class RestoreJob(ProblemJob):
    """One run of one method. With a prior or `choose`, a second run gives the result."""

    job: Literal["restore"] = "restore"
    prior: PriorSpec | None = None
    choose: Literal["nearest", "least_variation", "compromise"] | None = None
    weights: tuple[PositiveFloat | Literal["hard"], ...] | None = None
    solver: Solver = Solver()

    def check(self) -> None:
        super().check()
        if self.prior is not None and self.choose is not None:
            raise ValueError("prior and choose each pick an image of the sets. Keep one")
        if self.weights is not None and self.choose != "compromise":
            raise ValueError("weights is for a compromise. Add 'choose: compromise'")
        count, weights = len(self.sets), self.weights
        if weights is not None and (len(weights) != count or set(weights) == {"hard"}):
            raise ValueError(f"weights needs {count} entries, one for each set, and not all hard")
        if self.solver.probabilities is not None and len(self.solver.probabilities) != count:
            raise ValueError(f"probabilities needs {count} numbers, one for each set")


class Block(Section):
    """A block size to study, and how many of its iterations to plot."""

    block_size: BlockSize
    iterations: Annotated[int, Field(gt=0, le=10_000_000)]


class StudyJob(ProblemJob):
    """Repeated runs of the paper's method for each block and relaxation, and the fast method."""

    job: Literal["study"]
    runs: Repeats = 10
    relaxations: Some[RelaxationSpec]
    blocks: Some[Block]

    def check(self) -> None:
        super().check()
        sizes = [block.block_size for block in self.blocks]
        if len(set(sizes)) < len(sizes) or len(set(self.relaxations)) < len(self.relaxations):
            raise ValueError("a block size or a relaxation is listed twice. Keep one")
