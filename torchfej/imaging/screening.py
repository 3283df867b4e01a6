"""A batch without the samples that never passed through the blur."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.tensors import any_of
from torchfej.core.windows import Window, sum_in_bands
from torchfej.estimates.observation import Observation
from torchfej.estimates.unexplained import find_unexplained


class Screened(NamedTuple):
    """What a batch shows of the scene.

    Attributes:
        given: The batch as the user gave it.
        observation: The same with NaN where a sample is masked or unexplained.
        defects: ``(B,)``, how many of those are to be filled in.
        overlays: If there are any, true at those that are to come back as they were.
        holds: If the blur holds only in part of the frame: 1 there, and 0 where pixels are kept.
    """

    given: Tensor
    observation: Observation
    defects: Tensor
    overlays: Tensor | None = None
    holds: Tensor | None = None

    @classmethod
    def of(cls, given: Tensor, kernel: Tensor | None, observed: Tensor | None = None) -> "Screened":
        """``observed`` is the batch with NaN where it is masked, if anywhere."""
        batch = given if observed is None else observed
        found = find_unexplained(batch.detach(), kernel)
        if found is None:
            none = batch.new_zeros(batch.shape[0], dtype=torch.long)
            return cls(given, Observation.of(batch, has_gaps=False), none)
        defects, overlays = found
        seen = Observation.of(batch.masked_fill(defects | overlays, math.nan), has_gaps=True)
        count = sum_in_bands(torch.clone, defects)
        return cls(given, seen, count, overlays if any_of(overlays)[0] else None)

    def again(self, kernel: Tensor) -> "Screened":
        """Screened once more, now that the kernel is known, which reveals more defects."""
        second = self.of(self.given, kernel, self.observation.pixels)
        overlays = second.overlays
        if self.overlays is not None:
            overlays = self.overlays if overlays is None else overlays | self.overlays
        defects = self.defects + second.defects
        return second._replace(defects=defects, overlays=overlays, holds=self.holds)

    def within(self, window: Window) -> "Screened":
        """A part of all the images."""
        overlays, holds = (None if each is None else window.cut(each) for each in self[3:])
        seen = self.observation.within(window)
        return Screened(window.cut(self.given), seen, self.defects, overlays, holds)

    @property
    def restored_share(self) -> Tensor | None:
        """If any pixel is to come back as it was: 0 there, and 1 where it is restored."""
        if self.overlays is None:
            return self.holds
        share = (~self.overlays).to(self.given.dtype)
        return share if self.holds is None else share * self.holds
