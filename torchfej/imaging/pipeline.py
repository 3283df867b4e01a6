"""The way of a screened batch whose blur is known: estimate, propose, certify."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchfej.core.host import is_unchecked
from torchfej.core.tensors import spread
from torchfej.core.windows import Images, Window, for_images, sum_in_bands
from torchfej.estimates.reading import Estimates, Reading
from torchfej.imaging.certificate import certified
from torchfej.imaging.channels import as_grey_images, merged, one_channel, sorted_by_channels
from torchfej.imaging.findings import Remark
from torchfej.imaging.light import are_srgb
from torchfej.imaging.options import Options
from torchfej.imaging.proposal import is_halved, proposed
from torchfej.imaging.result import DeblurResult, joined, with_findings
from torchfej.imaging.safeguards import restrained, with_room_for
from torchfej.imaging.screening import Screened
from torchfej.imaging.tiles import around_region
from torchfej.operators.transfers import reusing_transfers
from torchfej.operators.varying import AnyBlur
from torchfej.priors.problem import Proposal

Part = tuple[Screened, AnyBlur, Options]
"""Some images, with their blur and their options."""


def restored(
    screened: Screened, blur: AnyBlur, options: Options, kernel_error: Tensor | None = None
) -> DeblurResult:
    """``kernel_error`` is that of an estimated kernel, relative to the contrast."""
    results, done = [], 0
    for kind, images in sorted_by_channels(screened, blur, options.colour):
        part = _for_images((screened, blur, options), images, done)
        result = {"joint": _jointly, "apart": _apart, "equal": _as_grey}[kind](part, kernel_error)
        findings = [Remark.CHANNELS_APART] * (kind == "apart")
        results.append((images, with_findings(result, *findings)))
        done += part[0].given.shape[0]
    return joined(results)


def _jointly(
    part: Part, kernel_error: Tensor | None, proposal: Proposal | None = None
) -> DeblurResult:
    def as_read(reading: Reading) -> DeblurResult:
        return joined(
            [
                (images, solved(*own, estimates, for_images(proposal, images)))
                for images, own, estimates in _by_regime(part, reading, kernel_error)
            ]
        )

    reading = _read(part)
    result = as_read(reading)
    if not (is_unchecked() and reading.may_be_counted):
        return result
    # Without a read from the device there is no branch, so both ways are taken.
    counts = as_read(reading.as_counts()).x
    return replace(result, x=counts.where(spread(reading.looks_counted, counts), result.x))


def _apart(part: Part, kernel_error: Tensor | None) -> DeblurResult:
    """Each channel as an image of its own."""
    screened, blur, options = part
    if options.stated.light == "auto" and not options.is_pixelwise:  # one curve must serve all
        options = replace(options, stated=options.stated._replace(light="linear"))
    channels = as_grey_images(screened, blur, options)
    if options.is_pixelwise:
        return merged([_jointly(each, kernel_error) for each in channels])
    # A constraint on the whole image joins the channels, so only their proposals are apart.
    proposals = [_proposal(each, kernel_error) for each in channels]
    whole = (
        None if each[0] is None else torch.cat(each, 1) for each in zip(*proposals, strict=True)
    )
    return _jointly((screened, blur, options), kernel_error, Proposal(*whole))  # type: ignore[arg-type]


def _as_grey(part: Part, kernel_error: Tensor | None) -> DeblurResult:
    """Once for all of its equal channels. Taken for colours, they would come back tinted."""
    screened, blur, options = part
    if options.constraints or options.stated.unevenness is not None:  # these may differ by channel
        return _apart(part, kernel_error)
    count, grey = screened.given.shape[1], screened.within(one_channel(screened.given, 0))
    grey = grey._replace(defects=grey.defects // count).again(blur._sharpest)
    result = _jointly((grey, blur, options), kernel_error)
    return replace(result, x=result.x.repeat_interleave(count, 1))


def _proposal(part: Part, kernel_error: Tensor | None) -> Proposal:
    light, stray = torch.zeros_like(part[0].given), None
    for images, (_, blur, options), estimates in _by_regime(part, _read(part), kernel_error):
        light[images], own = proposed(estimates, blur, options, is_halved(estimates, blur, options))
        if own is not None:
            stray = torch.zeros_like(light) if stray is None else stray
            stray[images] = own
    return Proposal(light, stray)


def _read(part: Part) -> Reading:
    screened, blur, options = part
    return Reading.of(screened.observation, blur.kernel, options.stated)


def _by_regime(
    part: Part, reading: Reading, kernel_error: Tensor | None
) -> Iterator[tuple[Images, Part, Estimates]]:
    done = 0
    for images, estimates in reading.estimates(are_srgb(reading), kernel_error):
        own = _for_images(part, images, done)
        yield images, own, estimates
        done += own[0].given.shape[0]


def _for_images(part: Part, images: Images, done: int) -> Part:
    screened, blur, options = part
    batch, margins = screened.given, [(0, 0)] * blur.dims
    blur = blur._for_window(Window.whole(batch.shape, images), batch.shape[2:], margins)
    return for_images(screened, images), blur, options.for_images(images, batch, done)


@reusing_transfers()
def solved(
    screened: Screened,
    blur: AnyBlur,
    options: Options,
    estimates: Estimates,
    proposal: Proposal | None = None,
) -> DeblurResult:
    """Propose and certify, for images of one regime."""
    batch, estimates = screened.given, _with_screening(estimates, screened, options.dtype)
    window = None if options.region is None else around_region(options.region, batch, blur.kernel)
    if window is not None:
        screened, options = screened.within(window), options.within(window, batch)
        blur = blur._for_window(window, batch.shape[2:], [(0, 0)] * blur.dims)
        hints = estimates.hints._replace(floor=window.cut(estimates.hints.floor))
        estimates = replace(
            estimates, observation=estimates.observation.within(window), hints=hints
        )
    halved = is_halved(estimates, blur, options)
    proposal = proposal or proposed(estimates, blur, options, halved)
    if estimates.reach is not None:
        leeway = options.stated.unevenness
        leeway = max(1, options.smoothness) * (
            batch.new_ones([1] * batch.ndim) if leeway is None else leeway
        )
        proposal = proposal._replace(light=restrained(proposal.light, estimates, leeway))
    estimates = with_room_for(proposal.light, estimates)
    result = certified(proposal, screened, estimates, blur, options)
    if halved:
        result = with_findings(result, Remark.HALVED)
    return result if window is None else replace(result, x=window.kept(result.x))


def _with_screening(estimates: Estimates, screened: Screened, dtype: torch.dtype) -> Estimates:
    own = replace(estimates, sensor=replace(estimates.sensor, defects=screened.defects))
    if dtype == torch.float16:  # sharpening overshoots, and must not overflow
        largest = torch.finfo(dtype).max
        own = replace(own, low=own.low.clamp_min(-largest), high=own.high.clamp_max(largest))
    if screened.holds is not None:  # where the kernel does not apply, the samples are unobserved
        pixels = own.observation.pixels.masked_fill(screened.holds == 0, math.nan)
        own = replace(own, observation=replace(own.observation, pixels=pixels, has_gaps=True))
    if (overlays := screened.overlays) is not None:
        own = replace(own, overlaid=sum_in_bands(torch.clone, overlays) / overlays[0].numel())
    return own
