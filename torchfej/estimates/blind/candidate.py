"""A blur that may explain a photograph."""

import enum
from typing import NamedTuple

from torch import Tensor

from torchfej.estimates.blind.search import Found
from torchfej.estimates.blind.thresholds import THRESHOLDS
from torchfej.operators.kernel_support import at_full_size, is_round, reach_of


class Kind(enum.StrEnum):
    """Each says how it is told to the user, given a candidate's figures."""

    GIVEN = "no clearly better one than was given"
    SOFT = "a soft lens, sigma {0:.2g}"
    DEFOCUS = "defocus, radius {0:.3g}"
    STREAK = "a straight streak of {0:.3g} pixels at {1:.0f} degrees"
    SHAKE = "shake"
    ROUND = "a round blur that is neither a disk nor a Gaussian"
    LAMPS = "shake, from the streaks of {0} lamps"
    STARS = "the shape of {0} stars, FWHM {1:.2f} pixels"
    LENS = "a lens that softens from sigma {0:.2g} in the centre to {1:.2g} in the corners"
    FIELD = "the shape of {0} stars, FWHM {1:.2f} to {2:.2f} pixels across the frame"

    @property
    def is_motion(self) -> bool:
        """A lens stays the same from frame to frame, and a hand does not."""
        return self in (Kind.STREAK, Kind.SHAKE, Kind.LAMPS)


class Candidate(NamedTuple):
    """A kind of blur with its best fit."""

    kind: Kind
    kernel: Tensor  # (1, 1, h, w) at full size. If the blur varies, a typical one
    figures: tuple[float, ...] = ()  # for the kind's text. Lamps add their mean streak's variance
    grid: Tensor | None = None  # if the blur varies, its kernels as for `VaryingBlur`
    found: Found | None = None  # the search that gave the kernel, if one did
    price: float = 0.0  # what is taken off its score

    @classmethod
    def of(cls, found: Found) -> "Candidate":
        """A shake has a head start, as it is still to be polished. Round blurs are a shape's."""
        kernel = at_full_size(found.kernel, found.level.scale)
        kind = Kind.ROUND if is_round(kernel) else Kind.SHAKE
        head_start = 0.1 if kind is Kind.SHAKE and not found.is_page else -0.1
        price = THRESHOLDS.reach * reach_of(kernel) - head_start
        return cls(kind, kernel, found=found, price=price)

    @property
    def is_of_a_page(self) -> bool:
        return self.found is not None and self.found.is_page

    def __str__(self) -> str:
        return self.kind.format(*self.figures)
