"""Lamps: light far brighter than the sensor can record.

Clipped pixels bound a lamp's brightness only from below. The unclipped fringe of its smear then
demands more light than any prior will give, and the image rings. So the lamps are found first,
and the rest is restored with their light treated as unknown.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchfej.imaging.canvas import Canvas
from torchfej.operators.tensors import flat, is_true, spread
from torchfej.priors.choice import Propose
from torchfej.priors.total_variation import total_variation

UNDERESTIMATE = 4.0
"""How many times brighter than found a lamp may really be."""

_SEARCH_ITERATIONS = 40
# In units of the contrast. Less than this above white is the overshoot of an edge.
_LAMP = 0.25
# Where most is nearly white, as on a printed page, the gaps between dark strokes overshoot more.
_LAMP_ON_PAPER = 1.0


def restore_around_lamps(canvas: Canvas, propose: Propose) -> Tensor:
    """The restored canvas, without ringing around what is clipped."""
    seen, start = canvas.observation, canvas.start
    white, contrast = spread(seen.white, start), spread(seen.contrast, start)
    if is_true(start <= white):
        return canvas.restored(propose)
    rough = canvas.restored(partial(total_variation, iterations=_SEARCH_ITERATIONS))
    is_paper = flat(start > white - _LAMP * contrast).float().mean(1) > 0.5
    least = spread(torch.where(is_paper, _LAMP_ON_PAPER, _LAMP), rough) * contrast
    lamps = (rough - white).where(rough > white + least, 0)
    has_lamps = spread(flat(lamps).amax(1) > 0, lamps)
    rest = replace(
        canvas,
        lower=canvas.lower - UNDERESTIMATE * canvas.blur(lamps).relu(),
        start=canvas.blur(rough - lamps).where(has_lamps, start),
    )
    return rest.restored(propose) + lamps
