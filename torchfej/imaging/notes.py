"""What `deblur` decided or changed for each image, in words."""

import torch
from torch import Tensor

from torchfej.estimates.summary import Estimates
from torchfej.operators.host import read_later
from torchfej.operators.spans import sum_in_bands
from torchfej.operators.tensors import flat, ratio, spread

LEAST_CLIPPED = 0.005
"""The least clipped share of the light that gets a note. Less is only overshoot at edges."""

GROWING_NOISE = "the noise grows with the signal"
ALREADY_SHARP = "already sharp, and left unchanged"
NOT_IDENTIFIED = "its blur could not be identified, so it was left unchanged"
UNCHANGED = (ALREADY_SHARP, NOT_IDENTIFIED)


@torch.no_grad()
def clipped_share(proposal: Tensor, estimates: Estimates) -> Tensor:
    """``(B,)``: how much of the light is above the result's range."""
    high = spread(estimates.high, proposal)
    lost = sum_in_bands(lambda band: (band - high).relu(), proposal)
    black = estimates.floor.where(estimates.floor.isfinite(), estimates.observation.darkest)
    light = flat(proposal).sum(1) - black * proposal[0].numel()
    return ratio(lost, light).nan_to_num(0, 0, 0).clamp(0, 1)


def defects_note(count: float) -> str:
    return f"{count:,.0f} hot or dead pixel{'s' * (count != 1)} treated as unobserved"


def clipping_note(share: float) -> str:
    return f"{share:.1%} of the light was clipped to the result's range"


def kernel_note(sides: torch.Size, is_refined: bool) -> str:
    return f"kernel {'refined' if is_refined else 'estimated'}, {sides[1]} x {sides[0]} pixels"


def kept_note(share: float) -> str:
    return f"{max(share, 0.01):.0%} of the picture was kept: sharp, blown out or blurred otherwise"


def notes_on(estimates: Estimates, clipped: Tensor) -> list[tuple[str, ...]]:
    """Each image's notes. The list is filled in once the values reach the host (`read_later`)."""
    sensor = estimates.sensor
    facts = [
        sensor.defects,
        estimates.is_counted,
        estimates.is_coloured,
        estimates.is_saturated,
        clipped,
    ]
    table = torch.stack([fact.to(clipped.dtype) for fact in facts], 1)
    notes: list[tuple[str, ...]] = [()] * len(table)

    def write(rows: list[list[float]]) -> None:
        notes[:] = (_notes(light, *row) for light, row in zip(sensor.light, rows, strict=True))

    read_later(table, write)
    return notes


def _notes(
    light: str, defects: float, counted: float, coloured: float, saturated: float, clipped: float
) -> tuple[str, ...]:
    notes = {
        "taken for sRGB, and deblurred in linear light": light == "srgb",
        GROWING_NOISE: counted,
        "the noise is not white, as after demosaicing or JPEG": coloured,
        "saturated pixels treated as lower bounds": saturated,
        defects_note(defects): defects,
        clipping_note(clipped): clipped >= LEAST_CLIPPED,
    }
    return tuple(note for note, holds in notes.items() if holds)
