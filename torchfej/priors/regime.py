"""The kinds of data, and how a learned prior goes about each: its start, step and passes."""

from enum import Enum, unique
from typing import Literal, NamedTuple

DataStep = Literal["linear", "root", "root twice", "beside lamps"]
"""On the light, or on its square root. One filter is only roughly the way back through a root, so
without a start that has undone it the step is taken twice. So it is beside lamps, whose streaks
never fit and are passed over."""


class Passes(NamedTuple):
    """The first of their rows in the learned schedule, and the network's phase in each."""

    first_row: int
    phases: tuple[int, ...]

    @property
    def rows(self) -> slice:
        return slice(self.first_row, self.first_row + len(self.phases))


ON_A_ROOT = Passes(0, (0, 1, 2, 3))
OF_A_BLUR = Passes(4, (0, 1, 2, 2, 3))
OF_GAPS = Passes(9, (0, 1, 1, 2, 2, 2, 2, 3))
OF_ANY = Passes(17, (0, 0, 1, 1, 1, 2, 2, 3))


@unique
class Regime(Enum):
    """The estimates choose one of the first six for `deblur`, and the sets one of the rest.

    Attributes:
        is_photograph: Whether a camera has processed the values.
        is_counted: Whether they are photon counts, which may span decades and be measured.
        start_steps: Of total variation, before the network. On a root they are Richardson-Lucy's.
        is_blur: Whether the data is one blurred image on a periodic canvas.
    """

    BLUR = "any", 0, "linear", OF_A_BLUR  # under even noise
    PLAIN_GROUND = "any", 24, "linear", OF_A_BLUR  # the same with blown paper, or stars on a sky
    HIGHLIGHTS = "any", 0, "root twice", ON_A_ROOT  # even noise, and blown lamps
    PHOTOGRAPH = "camera", 0, "root twice", ON_A_ROOT
    NIGHT = "camera", 40, "beside lamps", ON_A_ROOT  # a dark photograph with blown lamps
    COUNTS = "counter", 40, "root", OF_A_BLUR
    ANY_COUNTS = "counter", 40, "root twice", ON_A_ROOT, False
    GAPS = "any", 0, "linear", OF_GAPS, False  # known pixels or frequencies alone
    ANY = "any", 24, "linear", OF_ANY, False

    def __init__(
        self, source: str, start_steps: int, step: DataStep, passes: Passes, is_blur: bool = True
    ) -> None:
        self.start_steps, self.step, self.passes, self.is_blur = start_steps, step, passes, is_blur
        self.is_photograph, self.is_counted = source == "camera", source == "counter"
        self.is_on_root = step != "linear"
