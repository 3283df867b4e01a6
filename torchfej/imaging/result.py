"""What `deblur` returns, and one such result from those for its parts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from torchfej.core.windows import Images, for_images
from torchfej.engine.loop import empty_result
from torchfej.engine.result import History, Result, Status
from torchfej.estimates.sensor import Sensor
from torchfej.imaging.findings import Finding
from torchfej.operators.varying import VaryingBlur


@dataclass(frozen=True)
class DeblurResult(Result):
    """A `Result`, whose steps and history are those that certified the prior's proposal.

    Attributes:
        noise: ``(B,)``, the noise level of each image, as given or estimated. Where the noise grows
            with the light, it is that of a typical pixel.
        sensor: The model of the sensor that the prior and the certificate used.
        clipped: ``(B,)``, the share of the light that was above the result's range.
        notes: For each image, its findings in words.
        kernel: The kernel that was used, summing to one. One that was given keeps its shape, and
            one that was estimated is as from `estimate_kernel`. Of a blur that varies it is one of
            the sharper.
        misfit: ``(B,)``, the residual's root mean square over the noise's. It is about 1 if the
            model fits, and 0 for an image that was left unchanged.
        findings: For each image, what was decided or changed, as objects.
        varying: For each image, the `VaryingBlur` that was given or estimated, or else None.
    """

    noise: Tensor
    sensor: Sensor | None = None
    clipped: Tensor | None = None
    notes: tuple[tuple[str, ...], ...] = ()
    kernel: Tensor | None = None
    misfit: Tensor | None = None
    findings: tuple[tuple[Finding, ...], ...] = ()
    varying: tuple[VaryingBlur | None, ...] = ()


def no_images(batch: Tensor) -> DeblurResult:
    none = batch.new_zeros(0)
    sensor = Sensor((), none, none, none, none, none.long())
    report = vars(empty_result(batch))
    return DeblurResult(**report, noise=none, sensor=sensor, clipped=none, misfit=none)


def with_findings(result: DeblurResult, *findings: Finding) -> DeblurResult:
    """With these first in each image's."""
    return replace(result, findings=tuple((*findings, *own) for own in result.findings))


def joined(parts: Sequence[tuple[Images, DeblurResult]]) -> DeblurResult:
    """One result from those for the parts of a batch. It has no kernel or notes yet."""
    results = [result for _, result in parts]
    if len(results) == 1:
        return results[0]
    everyone = torch.arange(sum(len(result.x) for result in results))
    order = torch.cat([everyone[images] for images, _ in parts]).argsort().tolist()

    def column(rows: Sequence[Any], name: str) -> Any:
        values = [getattr(row, name) for row in rows]
        if isinstance(values[0], Tensor):
            return for_images(torch.cat(values), order)
        listed = [each for some in values for each in some]
        return tuple(listed[image] for image in order)

    rows = [(result, row) for result in results for row in range(len(result.status))]
    sensors = [result.sensor for result in results]
    return DeblurResult(
        **vars(_of_rows([rows[image] for image in order], column(results, "x"), results[0])),
        **{name: column(results, name) for name in ("noise", "clipped", "misfit", "findings")},
        sensor=Sensor(*(column(sensors, each.name) for each in fields(Sensor))),
    )


def worst_of(reports: Sequence[Result], x: Tensor) -> Result:
    """One report on the batch ``x`` from those on its windows: for each image, the worst."""

    def worst(row: int) -> tuple[Result, int]:
        def badness(report: Result) -> tuple[bool, int]:
            checks = int(report.history.extrapolation[:, row].isfinite().sum())
            return report.status[row] is not Status.FEASIBLE, checks

        return max(reports, key=badness), row

    if len(reports) == 1:
        return replace(reports[0], x=x)
    return _of_rows([worst(row) for row in range(len(reports[0].status))], x, reports[0])


def _of_rows(rows: Sequence[tuple[Result, int]], x: Tensor, unchecked: Result) -> Result:
    """Each image's report is a row of some other. An unchecked run has no rows."""
    if not rows:
        return Result(x, (), unchecked.iterations, unchecked.violation, unchecked.history)
    longest = max((report.history for report, _ in rows), key=lambda each: len(each.iteration))

    def table(name: str) -> Tensor:
        columns = longest.seconds.new_full((len(longest.seconds), len(x)), math.nan)
        for image, (report, row) in enumerate(rows):
            values = getattr(report.history, name)[:, row]
            columns[: len(values), image] = values
        return columns

    tables = map(table, ("violation", "extrapolation", "relaxation"))
    return Result(
        x,
        tuple(report.status[row] for report, row in rows),
        torch.stack([report.iterations[row] for report, row in rows]),
        torch.stack([report.violation[row] for report, row in rows]),
        History(longest.iteration, longest.seconds, *tables),
    )
