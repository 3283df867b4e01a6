"""Channels that are no colours, as dyes or copies of one grey: taken apart, and put together."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from torchfej.core import host
from torchfej.core.host import is_unchecked
from torchfej.core.tensors import flat
from torchfej.core.windows import ALL, Images, Window, grouped
from torchfej.estimates.colour import shares_edges
from torchfej.estimates.sensor import Sensor
from torchfej.imaging.findings import Defects, Misfit
from torchfej.imaging.options import Options
from torchfej.imaging.result import DeblurResult, worst_of
from torchfej.imaging.screening import Screened
from torchfej.operators.blur import Blur
from torchfej.operators.varying import AnyBlur, VaryingBlur

Channels = Literal["joint", "apart", "equal"]


def sorted_by_channels(
    screened: Screened, blur: AnyBlur, colour: bool | None
) -> list[tuple[Channels, Images]]:
    """The images with each kind of channels. Unchecked, they are joint unless stated."""
    pixels = screened.observation.pixels
    if pixels.shape[1] > 1 and colour is False:
        return [("apart", ALL)]
    if pixels.shape[1] == 1 or is_unchecked():
        return [("joint", ALL)]
    is_equal = _has_equal_channels(pixels)
    if pixels is not screened.given:  # what is unobserved may come back as it was
        is_equal &= _has_equal_channels(screened.given)
    is_joint = shares_edges(pixels) if colour is None else torch.ones_like(is_equal)
    kinds: list[Channels] = ["apart", "joint", "equal" if blur.kernel.shape[1] == 1 else "joint"]
    codes = is_joint.long().masked_fill(is_equal, 2)
    return grouped([kinds[int(code)] for code in ([1] if codes.is_meta else host.read(codes))])


def _has_equal_channels(batch: Tensor) -> Tensor:
    values = batch.detach().nan_to_num(math.inf)
    return flat(values[:, 1:] == values[:, :1]).all(1)


def one_channel(batch: Tensor, channel: int) -> Window:
    parts = ALL, slice(channel, channel + 1), *Window.whole(batch.shape).read[2:]
    return Window(parts, parts)


def as_grey_images(
    screened: Screened, blur: AnyBlur, options: Options
) -> Iterator[tuple[Screened, AnyBlur, Options]]:
    """Each channel with its own blur and its pixelwise constraints, screened by itself."""
    batch, count = screened.given, screened.given.shape[1]
    pixelwise = replace(options, constraints=[s for s in options.constraints if s.is_pixelwise])
    for channel in range(count):
        window = one_channel(batch, channel)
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
        found.sort(key=lambda each: each.misfit if isinstance(each, Misfit) else 0)
        # One of each kind, and of the misfits the worst.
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
