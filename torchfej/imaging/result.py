"""What `deblur` returns, and one such result from those for single images."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from torchfej.engine.loop import empty_result
from torchfej.engine.result import Result
from torchfej.estimates.kernel_geometry import stacked
from torchfej.estimates.sensor import Sensor
from torchfej.imaging.certificate import worst_of


@dataclass(frozen=True)
class DeblurResult(Result):
    """A `Result`, whose steps and history are those that certified the prior's proposal.

    Attributes:
        noise: ``(B,)``, the noise level of each image, as given or estimated. Where the noise grows
            with the light, it is that of a typical pixel.
        sensor: The model of the sensor that the prior and the certificate used.
        clipped: ``(B,)``, the share of the light that was above the result's range.
        notes: For each image, what was decided or changed, in words.
        kernel: The kernel that was used, summing to one. One that was given keeps its shape, and
            one that was estimated is as from `estimate_kernel`.
    """

    noise: Tensor
    sensor: Sensor | None = None
    clipped: Tensor | None = None
    notes: tuple[tuple[str, ...], ...] = ()
    kernel: Tensor | None = None


def joined(results: Sequence[DeblurResult], batch: Tensor) -> DeblurResult:
    """Merge the results for single images, each with a ``(1, 1, h, w)`` kernel, into one."""
    if len(results) == 1:
        return results[0]
    if not results:
        none = batch.new_zeros(0)
        sensor, kernel = Sensor((), none, none, none, none, none.long()), none.view(0, 1, 1, 1)
        report = vars(empty_result(batch))
        return DeblurResult(**report, noise=none, sensor=sensor, clipped=none, kernel=kernel)

    def column(rows: Sequence[Any], name: str) -> Any:
        values = [getattr(row, name) for row in rows]
        return torch.cat(values) if isinstance(values[0], Tensor) else sum(values, ())

    reports = [(slice(row, row + 1), result) for row, result in enumerate(results)]
    sensors = [result.sensor for result in results]
    return DeblurResult(
        **vars(worst_of(reports, column(results, "x"))),
        **{name: column(results, name) for name in ("noise", "clipped", "notes")},
        sensor=Sensor(*(column(sensors, each.name) for each in fields(Sensor))),
        kernel=stacked([each.kernel[0] for each in results if each.kernel is not None]),
    )
