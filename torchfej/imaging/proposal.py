"""The prior's proposal for a blurred batch, tile by tile."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchfej.core.autograd import untracked_if
from torchfej.core.fourier import crop, pad
from torchfej.core.heap import releasing
from torchfej.core.tensors import spread
from torchfej.core.windows import Window, for_images
from torchfej.estimates.reading import Estimates
from torchfej.imaging.canvas import margins_for, on_canvas, with_constraints
from torchfej.imaging.halved import at_full_size, at_half_size, is_wide
from torchfej.imaging.options import Options
from torchfej.imaging.tiles import needs_stray, tile_for, tiles_of
from torchfej.operators.blur import Blur
from torchfej.operators.varying import AnyBlur
from torchfej.priors.problem import Proposal
from torchfej.sets.base import ConvexSet

_LEAST_UNEVENNESS = 0.8


def is_halved(estimates: Estimates, blur: AnyBlur, options: Options) -> bool:
    """Whether the prior works at half the size, since an estimated blur is so wide."""
    if estimates.residual_share is None or options.stated.unevenness is not None:
        return False
    if needs_stray(estimates.observation.pixels, blur.kernel) or not isinstance(blur, Blur):
        return False
    return not any(each.shapes_detail for each in options.constraints) and is_wide(blur.kernel)


def proposed(estimates: Estimates, blur: AnyBlur, options: Options, halved: bool) -> Proposal:
    """The scene in linear light. ``halved`` is as from `is_halved`."""
    batch = estimates.observation.pixels
    tells_stray, progress = needs_stray(batch, blur.kernel), options.progress
    # A set of whole images keeps them in one piece, if the prior or stray light must meet it.
    if any(not s.is_pixelwise and (s.shapes_detail or tells_stray) for s in options.constraints):
        tiles = [Window.whole(batch.shape)]
    else:
        side, most_values = tile_for(batch, options.tile)
        tiles = tiles_of(batch, blur.kernel, side * (1 + halved), most_values)
    guided = replace(options, constraints=[s for s in options.constraints if s.shapes_detail])
    light = torch.zeros_like(batch, memory_format=torch.contiguous_format)
    stray = torch.zeros_like(light) if tells_stray else None
    for done, tile in enumerate(releasing(tiles), 1):
        guides = guided.constraints_in(tile, batch)
        with untracked_if(not options.needs_graph):
            part = _in_tile(tile, estimates, blur, options, guides, halved)
        tile.blend(light, part.light)
        if stray is not None and part.stray is not None:
            tile.put(stray, part.stray)
        if progress is not None:
            progress(done / len(tiles))
    return Proposal(light, stray)


def _in_tile(
    tile: Window,
    estimates: Estimates,
    blur: AnyBlur,
    options: Options,
    guides: Sequence[ConvexSet],
    halved: bool,
) -> Proposal:
    own, batch = for_images(estimates, tile.images), estimates.observation.pixels
    seen = estimates.observation.within(tile).mapped(own.encoding.inverse)
    sides, tells_stray = seen.pixels.shape[2:], needs_stray(batch, blur.kernel)
    noise = replace(own.assumed, level=options.smoothness * own.assumed.level)
    if (unevenness := options.stated.unevenness) is not None:
        # A prior denoises at one level, which the quietest pixels must not set.
        shares = tile.cut(unevenness).clamp_min(_LEAST_UNEVENNESS)
        noise = replace(noise, level=spread(noise.level, shares) * shares)
    hints = own.hints._replace(floor=tile.cut(estimates.hints.floor))
    if halved:
        seen, blur, noise, hints = at_half_size(seen, blur.kernel, noise, hints)
    margins = margins_for(blur.kernel, seen.pixels.shape[2:])
    blur = blur._for_window(tile, batch.shape[2:], margins)
    problem, data = on_canvas(seen, blur, noise, hints, margins)
    problem = with_constraints(problem, guides, margins, own.encoding, own.high)

    scene = problem.proposal(options.propose).light
    if own.residual_share is not None:
        # An inexact kernel's residual is fine texture, not noise. It is added unsharpened.
        curve, blurred = noise.curve, blur(scene)
        residual = curve.rise(blurred, blurred - data.nearest(blurred))
        scene = curve.inverse(curve(scene) - spread(own.residual_share, scene) * residual)
    frame: Tensor = crop(scene, margins)
    if halved:
        return Proposal(at_full_size(frame, sides))
    stray = crop(blur(scene - pad(frame, margins)), margins) if tells_stray else None
    return Proposal(frame, stray)
