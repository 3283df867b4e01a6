"""The certificate of a deblurred image, on the pixels that are returned."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchfej.core.fourier import crop, fast_size, pad
from torchfej.core.host import is_unchecked
from torchfej.core.tensors import divide_finite, spread
from torchfej.core.windows import Window, in_bands
from torchfej.engine.fallback import NEAR_MISS
from torchfej.engine.result import Result
from torchfej.engine.solve import UNCHECKED_STEPS, certify
from torchfej.estimates.reading import Estimates
from torchfej.imaging.canvas import margins_for
from torchfej.imaging.clipping import clipped_shares
from torchfej.imaging.findings import Misfit, findings_of
from torchfej.imaging.fitting import FrameBall, Part, certify_in_windows, fit_once
from torchfej.imaging.options import Options
from torchfej.imaging.resolution import at_resolution
from torchfej.imaging.result import DeblurResult
from torchfej.imaging.screening import Screened
from torchfej.imaging.tiles import tile_for, tiles_of
from torchfej.operators.base import FunctionOperator, LinearOperator
from torchfej.operators.blur import kernel_reach, summed
from torchfej.operators.sampling import Mask
from torchfej.operators.varying import AnyBlur
from torchfej.priors.problem import Proposal
from torchfej.sets.base import ConvexSet
from torchfej.sets.likelihood import Measurement

# The engine's step limits, as (without, with) constraints. A residual that takes longer to remove
# is not noise, and fitting it would only add ringing.
_STEPS, _UNCHECKED_STEPS = (15, 400), (2, UNCHECKED_STEPS)
_CERTIFIED_SIDE = 1024  # a larger window of the certificate would set the peak of memory
_TRACE = 0.01  # a sample that gets more of its light from kept pixels says nothing of the result


def certified(
    proposal: Proposal, screened: Screened, estimates: Estimates, blur: AnyBlur, options: Options
) -> DeblurResult:
    """The proposal as the user gets it, moved into the ball of its data and the constraints."""
    light, share = proposal.light, screened.restored_share
    if estimates.observation.has_gaps:  # an image with no observed pixel is not restored
        light.masked_fill_(spread(estimates.observation.darkest.isinf(), light), math.nan)
    if options.resolution is not None:
        light = at_resolution(light, options.resolution)
    x = in_bands(lambda band: estimates.encoding(band).clamp(*estimates.range_for(band)), light)
    if share is not None:
        ends = options.stated.value_range
        given = screened.given if ends is None else screened.given.clamp(*ends)
        x = given.where(given.isfinite(), x).lerp(x, share)

    parts = [Window.whole(x.shape)]
    if options.is_pixelwise:
        side = tile_for(x, options.tile)[0]
        side = side if proposal.stray is not None else max(side, min(2 * side, _CERTIFIED_SIDE))
        parts = tiles_of(x, blur.kernel, side, None)
    sets_in = partial(_sets_in, proposal, light, share, estimates, blur, options)
    level = estimates.tolerated * max(1, options.smoothness)
    engine = partial(moved_into, is_constrained=bool(options.constraints))
    if is_unchecked():  # which reports nothing
        report = fit_once(x, parts, sets_in, level, engine)
        return DeblurResult(**vars(report), noise=estimates.typical_noise, sensor=estimates.sensor)

    has_sources = estimates.encoding.is_linear and options.stated.value_range is not None
    with torch.no_grad():
        clipped, of_a_source = clipped_shares(light, estimates, has_sources)
    findings = findings_of(estimates, clipped, of_a_source)
    result, fit = certify_in_windows(x, parts, sets_in, level, engine)
    rms, stored_rms = fit.rms
    misfit = (rms / estimates.noise.level.detach()).where(rms != 0, 0)
    misfits = Misfit.of_failures(result.status, misfit, stored_rms)
    return DeblurResult(
        **vars(result),
        noise=estimates.typical_noise,
        sensor=estimates.sensor,
        clipped=clipped,
        misfit=misfit,
        findings=tuple(a + b for a, b in zip(findings, misfits, strict=True)),
    )


def moved_into(sets: Sequence[ConvexSet], x: Tensor, is_constrained: bool) -> Result:
    """The engine's run from a proposal."""
    steps = (_UNCHECKED_STEPS if is_unchecked() else _STEPS)[is_constrained]
    result = certify(sets, x, is_proposal=True, stall_after=steps)
    if not is_unchecked():
        return result
    # The compromise of a checked run: where the ball was missed, only the constraints hold.
    if is_constrained:
        firm = [each for each in sets if not each.is_measured]
        x = certify(firm, x, is_proposal=True, stall_after=steps // 5).x
    return replace(result, x=result.x.where(spread(result.violation < NEAR_MISS, x), x))


def _sets_in(
    proposal: Proposal,
    shown: Tensor,
    restored_share: Tensor | None,
    own: Estimates,
    blur: AnyBlur,
    options: Options,
    window: Window,
) -> Part:
    """The sets that a window of the result must lie in. ``shown`` is the light that it holds.

    The ball is over the samples whose blur reads only from returned, restored pixels, so anyone
    can check it. Where those are too few, the light from outside is taken as it was proposed.
    """
    light, unevenness = window.cut(proposal.light), options.stated.unevenness
    sizes, edges = light.shape[2:], window.overlaps
    if proposal.stray is None:
        pairs = zip(edges, kernel_reach(blur.kernel, blur.dims), strict=True)
        edges = [(max(edge[0], reach[0]), max(edge[1], reach[1])) for edge, reach in pairs]
        margins = [(0, fast_size(size, 2) - size) for size in sizes]
    else:
        margins = list(margins_for(blur.kernel, sizes))
    blur = blur._for_window(window, shown.shape[2:], margins)
    both = summed(edges, margins)
    operator: LinearOperator = FunctionOperator(
        lambda x: crop(blur(pad(x, margins)), both),
        lambda y: crop(blur.adjoint(pad(y, both)), margins),
    )
    seen = own.observation.within(window)
    seen = replace(seen, pixels=crop(seen.pixels, edges)).mapped(own.encoding.inverse)
    (lower, upper), (low, high) = seen.bounds(), own.range_for(light)
    # The result need not hold light above its range, nor detail finer than its resolution.
    withheld, is_free = light - window.cut(shown).minimum(own.encoding.inverse(high)), None
    if restored_share is not None:
        is_free = window.cut(restored_share) == 1
        is_mixed = operator((~is_free).to(light.dtype).expand_as(light)) > _TRACE
        lower, upper = lower.masked_fill(is_mixed, -math.inf), upper.masked_fill(is_mixed, math.inf)
        withheld = withheld.where(is_free, light)
    stray = None if proposal.stray is None else crop(window.cut(proposal.stray), edges)
    if unevenness is not None:  # each sample in units of its own noise
        weights = crop(window.cut(unevenness), edges).reciprocal()
        operator, stray = Mask(weights) @ operator, None if stray is None else weights * stray
        lower, upper = (divide_finite(end, 1 / weights) for end in (lower, upper))
    data = Measurement(operator, lower, upper, own.noise)
    ball = FrameBall(data, own.encoding, withheld, stray, is_free)
    return Part(ball, (low, high), options.constraints_in(window, shown))
