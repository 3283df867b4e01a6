"""Lamps: light far brighter than the sensor can record.

Clipped pixels bound a lamp's brightness only from below. The unclipped fringe of its smear then
demands more light than any prior will give, and the image rings. So the lamps are found first,
and the rest is restored with their light treated as unknown.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchfej.imaging.scene import Scene
from torchfej.imaging.total_variation import total_variation
from torchfej.operators.tensors import flat, is_true, spread

UNDERESTIMATE = 4.0
"""How many times brighter than found a lamp may really be."""

_SEARCH_ITERATIONS = 40
# In units of the contrast. Less than this above white is the overshoot of an edge.
_LAMP = 0.25
# Where most is nearly white, as on a printed page, the gaps between dark strokes overshoot more.
_LAMP_ON_PAPER = 1.0


def restore_around_lamps(scene: Scene, prior: Callable[[Scene], Tensor]) -> Tensor:
    """``prior(scene)``, without ringing around what is clipped."""
    if is_true(scene.start <= scene.white):
        return prior(scene)
    rough = total_variation(scene, _SEARCH_ITERATIONS)
    is_paper = flat(scene.start > scene.white - _LAMP).float().mean(1) > 0.5
    least = spread(torch.where(is_paper, _LAMP_ON_PAPER, _LAMP), rough)
    lamps = (rough - scene.white).where(rough > scene.white + least, 0)
    has_lamps = spread(flat(lamps).amax(1) > 0, lamps)
    rest = replace(
        scene,
        lower=scene.lower - UNDERESTIMATE * scene.blur(lamps).relu(),
        start=scene.blur(rough - lamps).where(has_lamps, scene.start),
    )
    return prior(rest) + lamps
