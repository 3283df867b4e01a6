"""What `deblur` decided or changed for each image. A finding becomes a sentence by ``str``."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfej.core import host
from torchfej.engine.result import Status
from torchfej.estimates.reading import Estimates

# The least clipped share that is told, of an image's light and of one source's. Less is overshoot.
_LEAST_CLIPPED, _LEAST_OF_A_SOURCE = 0.005, 0.1


class Remark(enum.StrEnum):
    SRGB = "taken for sRGB, and deblurred in linear light"
    COLOURED_NOISE = "the noise is not white, as after demosaicing, enlarging or JPEG, or in film"
    SATURATED = "saturated pixels treated as lower bounds"
    OWN_GRAIN = "so little noise is left as part of the picture: state its level to remove it"
    SHARP = "already sharp, and left unchanged"
    HALOS = "that blur fits only roughly: look for rings beside bright edges"
    HALVED = "so wide a blur leaves no fine detail, so it was undone at half the size"
    CHANNELS_APART = "the channels are no colours of one picture, so each was restored by itself"
    SHARED = "one frame of the series was judged for all"
    UNIDENTIFIED = "its blur could not be identified, so it was left unchanged"


@dataclass(frozen=True)
class PhotonNoise:
    gain: float
    offset: float

    def __str__(self) -> str:
        return "the noise grows with the signal"


@dataclass(frozen=True)
class Defects:
    count: int

    def __str__(self) -> str:
        return f"{self.count:,} hot or dead pixel{'s' * (self.count != 1)} treated as unobserved"


@dataclass(frozen=True)
class Overlays:
    share: float

    def __str__(self) -> str:
        return (
            f"{max(self.share, 0.001):.1%} of the picture never passed through the blur (bars or "
            "padding), so it was treated as unobserved and kept"
        )


@dataclass(frozen=True)
class Clipping:
    """The share of the light above the result's range: of the image, and of its worst source."""

    share: float
    of_a_source: float

    def __str__(self) -> str:
        whole, source = f"{self.share:.1%} of the light", f"{self.of_a_source:.0%} of one source's"
        if self.share < _LEAST_CLIPPED:
            return f"{source} light was clipped to the result's range"
        worst = f" ({source})" if self.of_a_source > self.share + _LEAST_OF_A_SOURCE else ""
        return f"{whole}{worst} was clipped to the result's range"


@dataclass(frozen=True)
class KernelFound:
    width: int
    height: int
    is_refined: bool
    kind: str

    def __str__(self) -> str:
        verb = "refined" if self.is_refined else "estimated"
        return f"kernel {verb}, {self.width} x {self.height} pixels: {self.kind}"


@dataclass(frozen=True, eq=False)
class BestKernel:
    """The ``(h, w)`` kernel that came nearest to a blur that was not identified."""

    kernel: Tensor
    kind: str

    def __str__(self) -> str:
        height, width = self.kernel.shape
        return f"best guess, {width} x {height} pixels: {self.kind}"


@dataclass(frozen=True)
class Kept:
    share: float

    def __str__(self) -> str:
        share = max(self.share, 0.01)
        return f"{share:.0%} of the picture was kept: sharp, blown out or blurred otherwise"


@dataclass(frozen=True)
class Misfit:
    """The result is outside its ball. This much white ``noise``, in stored values, would fit."""

    misfit: float
    noise: float

    def __str__(self) -> str:
        return (
            f"the residual is {self.misfit:.3g} times the noise: noise={self.noise:.2g} would fit"
        )

    @classmethod
    def of_failures(
        cls, statuses: Sequence[Status], misfit: Tensor, stored_rms: Tensor
    ) -> list[tuple["Misfit", ...]]:
        """One for each image that is not feasible, if its misfit is above 1."""
        if all(status is Status.FEASIBLE for status in statuses):
            return [()] * len(statuses)
        # Told of more noise, the prior smooths more, and so leaves a larger residual.
        rows = host.read(torch.stack([misfit, 1.25 * stored_rms.detach()], 1))
        pairs = zip(statuses, rows, strict=True)
        return [
            (cls(*row),) * (status is not Status.FEASIBLE and row[0] > 1) for status, row in pairs
        ]


Finding = (
    Remark | PhotonNoise | Defects | Overlays | Clipping | KernelFound | BestKernel | Kept | Misfit
)


def findings_of(own: Estimates, clipped: Tensor, of_a_source: Tensor) -> list[tuple[Finding, ...]]:
    """Each image's findings. The list is filled in once the values reach the host."""
    sensor, is_srgb = own.sensor, not own.encoding.is_linear
    facts = (sensor.gain, sensor.offset, own.is_coloured, own.is_saturated, sensor.defects)
    is_left = torch.zeros_like(clipped) if own.reach is None else own.reach == 0
    columns = *facts, is_left, own.overlaid, clipped, of_a_source
    table = torch.stack([each.to(clipped.dtype) for each in columns], 1)
    findings: list[tuple[Finding, ...]] = [()] * len(table)

    def found(row: list[float]) -> tuple[Finding, ...]:
        gain, offset, is_coloured, is_saturated, defects, is_left, overlaid, share, of_one = row
        candidates: dict[Finding, float] = {
            Remark.SRGB: is_srgb,
            PhotonNoise(gain, offset): gain > 0 and not is_srgb,
            Remark.COLOURED_NOISE: is_coloured,
            Remark.SATURATED: is_saturated,
            Remark.OWN_GRAIN: is_left,
            Defects(round(defects)): defects,
            Overlays(overlaid): overlaid,
            Clipping(share, of_one): share >= _LEAST_CLIPPED or of_one >= _LEAST_OF_A_SOURCE,
        }
        return tuple(finding for finding, holds in candidates.items() if holds)

    def fill(rows: list[list[float]]) -> None:
        findings[:] = map(found, rows)

    host.read_later(table.detach(), fill)
    return findings
