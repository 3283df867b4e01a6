"""The options of `deblur`, checked and laid out for one batch."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfej.core.tensors import require
from torchfej.core.windows import ALL, Images, Window, for_images
from torchfej.estimates.sensor import Stated
from torchfej.priors.choice import Propose
from torchfej.sets.base import ConvexSet, ForRows
from torchfej.sets.rows import Rows

_COARSEST = 100


@dataclass(frozen=True)
class Options:
    """Where a field has the name of an argument of `deblur`, it has its meaning.

    Attributes:
        stated: What the user said of the sensor.
        propose: The prior.
        region: The rows and columns that are wanted, if not all.
        dtype: The result's. The computation may use a wider one.
        needs_graph: Whether a gradient may be wanted, or a user's code is called.
    """

    stated: Stated
    propose: Propose
    smoothness: float = 1.0
    constraints: Sequence[ConvexSet] = ()
    colour: bool | None = None
    tile: int | None = None
    resolution: float | None = None
    region: tuple[slice, ...] | None = None
    progress: Callable[[float], object] | None = None
    dtype: torch.dtype = torch.float32
    needs_graph: bool = False

    def __post_init__(self) -> None:
        smoothness, tile, resolution = self.smoothness, self.tile, self.resolution
        require(
            0 < smoothness < math.inf, f"smoothness must be a positive number, got {smoothness}."
        )
        require(tile is None or tile >= 1, f"tile must be a positive number of pixels, got {tile}.")
        require(
            resolution is None or 0 < resolution <= _COARSEST,
            f"resolution must be a width of up to {_COARSEST} pixels, got {resolution}.",
        )
        require(
            self.colour in (None, True, False),
            f"colour must be True, False or None, got {self.colour!r}.",
        )
        require(
            self.region is None or self.is_pixelwise,
            "A region cannot meet a constraint on the whole image. Leave one of them out.",
        )

    @property
    def is_pixelwise(self) -> bool:
        """Whether every constraint can be cut to a part of an image."""
        return all(each.is_pixelwise for each in self.constraints)

    def for_images(self, images: Images, batch: Tensor, done: int = 0) -> "Options":
        """For some images of the batch. Their progress follows that of ``done`` others."""
        if images == ALL:
            return self
        count = len(torch.arange(len(batch))[images])
        return replace(
            self.reporting(done / len(batch), count / len(batch)),
            stated=for_images(self.stated, images),
            constraints=self.constraints_in(Window.whole(batch.shape, images), batch),
        )

    def within(self, window: Window, batch: Tensor) -> "Options":
        """For a part of all the images."""
        stated = self.stated
        if stated.unevenness is not None:
            stated = stated._replace(unevenness=window.cut(stated.unevenness))
        return replace(self, stated=stated, constraints=self.constraints_in(window, batch))

    def reporting(self, done: float, part: float) -> "Options":
        """For a part of the work, which follows the share that is done."""
        if (progress := self.progress) is None:
            return self
        return replace(self, progress=lambda share: progress(min(1, round(done + share * part, 9))))

    def constraints_in(self, window: Window, batch: Tensor) -> Sequence[ConvexSet]:
        """For some of the images; or for a part of them, if every constraint is pixelwise."""
        if not self.constraints or window == Window.whole(batch.shape):
            return self.constraints
        rows = Rows(batch, torch.arange(batch.shape[0], device=batch.device)[window.images])
        return [
            each.for_window(batch, window.cut) or ForRows(each, rows) for each in self.constraints
        ]
