"""Channels that are no colours of one picture, such as dyes: taken apart, and put together."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchfej.core.host import is_unchecked
from torchfej.core.tensors import flags_of
from torchfej.core.windows import ALL, Images, Window, grouped
from torchfej.estimates.colour import shares_edges
from torchfej.estimates.sensor import Sensor
from torchfej.imaging.findings import Defects
from torchfej.imaging.options import Options
from torchfej.imaging.result import DeblurResult, worst_of
from torchfej.imaging.screening import Screened
from torchfej.operators.blur import Blur
from torchfej.operators.varying import AnyBlur, VaryingBlur


def sorted_by_colour(batch: Tensor, colour: bool | None) -> list[tuple[bool, Images]]:
    """The images whose channels are restored jointly, and the others. Unchecked, all are joint."""
    if batch.shape[1] == 1 or colour is not None or is_unchecked():
        return [(batch.shape[1] == 1 or colour is not False, ALL)]
    return [(not is_apart, images) for is_apart, images in grouped(flags_of(~shares_edges(batch)))]


def as_grey_images(
    screened: Screened, blur: AnyBlur, options: Options
) -> Iterator[tuple[Screened, AnyBlur, Options]]:
    """Each channel with its own blur and its pixelwise constraints, screened by itself."""
    batch, count = screened.given, screened.given.shape[1]
    pixelwise = replace(options, constraints=[s for s in options.constraints if s.is_pixelwise])
    for channel in range(count):
        parts = ALL, slice(channel, channel + 1), *Window.whole(batch.shape).read[2:]
        window = Window(parts, parts)
        if isinstance(blur, VaryingBlur):
            own: AnyBlur = VaryingBlur(blur.grid[0, channel % blur.grid.shape[1]])
        else:
            own = Blur._periodic(blur.kernel[:, channel % blur.kernel.shape[1], None], blur.dims)
        # The defects that are known already are counted once, with the first channel.
        alone = screened.within(window)._replace(defects=screened.defects * (channel == 0))
        part = pixelwise.within(window, batch).reporting(channel / count, 1 / count)
        yield alone.again(own._sharpest), own, part


def merged(channels: Sequence[DeblurResult]) -> DeblurResult:
    """One result from those of the channels: the worst status, and the mean of their figures."""

    def mean(results: Sequence[object], name: str) -> Tensor:
        return torch.stack([getattr(each, name) for each in results]).mean(0)

    x = torch.cat([each.x for each in channels], 1)
    if is_unchecked():  # which reports nothing
        return replace(channels[0], x=x)
    sensors = [each.sensor for each in channels if each.sensor is not None]
    defects = torch.stack([each.defects for each in sensors]).sum(0)
    saturation = torch.stack([each.saturation for each in sensors]).amin(0)
    gain, offset, read_noise = (mean(sensors, name) for name in ("gain", "offset", "read_noise"))
    findings = []
    for own in zip(*(each.findings for each in channels), strict=True):
        found = [finding for some in own for finding in some]
        count = sum(each.count for each in found if isinstance(each, Defects))
        # One of each kind.
        kinds = {each if isinstance(each, str) else type(each): each for each in found}
        findings.append(tuple((kinds | ({Defects: Defects(count)} if count else {})).values()))
    return DeblurResult(
        **vars(worst_of(channels, x)),
        noise=mean(channels, "noise"),
        sensor=Sensor(sensors[0].light, gain, offset, read_noise, saturation, defects),
        clipped=mean(channels, "clipped"),
        misfit=torch.stack([each.misfit for each in channels if each.misfit is not None]).amax(0),
        findings=tuple(findings),
    )
