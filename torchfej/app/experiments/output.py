"""The output folder of a job, and its report."""

import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from torchfej import __version__
from torchfej.app.config.jobs import ProblemJob
from torchfej.io.destination import atomic_path, claim

REPORT = "report.json"
_REPORT_FORMAT = 1


def claim_outputs(job: ProblemJob, names: Iterable[str]) -> list[Path]:
    """The paths of a job's outputs, once it is sure that they can be written and harm no input."""
    outputs = [job.out / name for name in names]
    claim(outputs, inputs=_paths_in(job.model_dump(exclude={"out"})))
    return outputs


def write_report(path: Path, job: ProblemJob, findings: Mapping[str, object]) -> None:
    """Write strict JSON, in which a number that is not finite becomes null."""
    report = {
        "format": _REPORT_FORMAT,
        "torchfej": __version__,
        **findings,
        "seed": job.seed,
        "config": job.model_dump(exclude_none=True) | {"out": job.out.resolve()},
    }
    finite = json.loads(json.dumps(report, default=str), parse_constant=lambda _: None)
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(finite, indent=2) + "\n", encoding="utf-8")


def _paths_in(value: object) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, dict | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _paths_in(item)
