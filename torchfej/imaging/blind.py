"""Deblurring with kernels that are estimated, one image at a time."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.engine.result import Status
from torchfej.estimates.blind.identify import Identified, Verdict, identify
from torchfej.estimates.sensor import Stated
from torchfej.imaging.certificate import worst_of
from torchfej.imaging.notes import ALREADY_SHARP, NOT_IDENTIFIED, kept_note, kernel_note
from torchfej.imaging.result import DeblurResult, joined
from torchfej.imaging.stages import Stages
from torchfej.operators.tensors import is_true, require
from torchfej.sets.base import ConvexSet, ForRows
from torchfej.sets.rows import Rows


def deblur_blind(
    batch: Tensor, guesses: Tensor | None, stated: Stated, stages: Stages
) -> DeblurResult:
    """``guesses`` are unit-sum kernels to start from: one for all images, or one for each."""
    require(
        guesses is None or guesses.shape[1] == 1,
        "refine fits one kernel to all channels, but each was given its own. Give one for all.",
    )
    results = []
    for row, image in enumerate(batch.split(1)):
        own = stated.for_image(row)
        found = identify(image, own, None if guesses is None else guesses[None, row % len(guesses)])
        rows = Rows(batch, torch.arange(row, row + 1, device=batch.device))
        constraints: list[ConvexSet] = [ForRows(each, rows) for each in stages.constraints]
        part = Stages(stages.proposer.as_part(row, len(batch)), constraints, stages.dtype)
        if found.verdict is Verdict.BLURRED:
            results.append(_deblurred(image, found, own, part, is_refined=guesses is not None))
        else:
            results.append(_unchanged(image, found, own, part))
    return joined(results, batch)


def _deblurred(
    image: Tensor, found: Identified, stated: Stated, stages: Stages, is_refined: bool
) -> DeblurResult:
    estimates = stages.read(image, found.kernel, stated._replace(light=found.light))
    if found.error is not None:
        estimates = estimates.allowing_for(found.error)
    notes = [kernel_note(found.kernel.shape[2:], is_refined)]
    if found.holds is None:
        result = stages.restore(estimates, found.kernel)
        return replace(result, notes=((*notes, *result.notes[0]),))

    # Where the kernel does not apply (a sharp region, say), pixels are treated as unobserved.
    holds = F.interpolate(found.holds, image.shape[2:], mode="bilinear")
    pixels = estimates.observation.pixels.masked_fill(holds == 0, math.nan)
    estimates = replace(
        estimates, observation=replace(estimates.observation, pixels=pixels, has_gaps=True)
    )
    result = stages.restore(estimates, found.kernel)
    x = image.where(image.isfinite(), result.x).lerp(result.x, holds)
    if stages.constraints or stated.value_range is not None:
        inside = stages.constrained(x, estimates)
        result = replace(result, **vars(worst_of([(slice(0, 1), r) for r in (result, inside)], x)))
        x = inside.x
    notes.append(kept_note(1 - float(found.holds.mean())))
    return replace(result, x=x, notes=((*notes, *result.notes[0]),))


def _unchanged(image: Tensor, found: Identified, stated: Stated, stages: Stages) -> DeblurResult:
    """Return the image without deblurring. Only a given range or constraint can change it."""
    light = "linear" if found.light == "auto" else found.light
    estimates = stages.read(image, found.kernel, stated._replace(light=light))
    if stated.value_range is None:
        endless = torch.full_like(estimates.low, math.inf)
        estimates = replace(estimates, low=-endless, high=endless)
    is_finite = image.isfinite()
    result = stages.constrained(image.nan_to_num(0, 0, 0), estimates)
    if is_true(estimates.observation.darkest.isinf()):
        result = replace(result, status=(Status.NOT_FINITE,))
    elif found.verdict is Verdict.UNIDENTIFIED:
        result = replace(result, status=(Status.UNIDENTIFIED,))
    if stages.proposer.progress is not None:
        stages.proposer.progress(1.0)
    return DeblurResult(
        **vars(replace(result, x=result.x.where(is_finite, image))),
        noise=estimates.noise,
        sensor=estimates.sensor,
        clipped=torch.zeros_like(estimates.noise),
        notes=((ALREADY_SHARP if found.verdict is Verdict.SHARP else NOT_IDENTIFIED,),),
        kernel=found.kernel,
    )
