"""A photograph as constraints on a periodic canvas. An unobserved margin prevents wrap-around."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.estimates.observation import Observation
from torchfej.operators import host
from torchfej.operators.blur import Blur, kernel_reach
from torchfej.operators.fourier import crop, fast_size, last, pad
from torchfej.operators.tensors import root, spread
from torchfej.priors.choice import Propose
from torchfej.priors.fidelity import Fidelity, Knowledge
from torchfej.priors.network import ALIGNMENT
from torchfej.priors.photons import PhotonFidelity
from torchfej.sets.interval_ball import IntervalBall, observed_count
from torchfej.sets.photon_counts import RootBall

# Under this fraction of its peak a 3-D kernel counts as out-of-focus haze, and above it as core.
_HAZE = 0.02
# Within this distance of its origin the square root goes on as a line, or it would magnify the read
# noise. The unit is the noise variance on the square-root scale, which is a quarter of a photon.
_KNEE = 12.0
_DEPTH_OF_THE_DARK = 8.0  # noise standard deviations from the darkest pixel down to the origin


@dataclass(frozen=True)
class Canvas:
    """The scene that a photograph shows, with as much around it as its blur reaches.

    Attributes:
        observation: The photograph.
        blur: Periodic, so that the data step is one division in the Fourier domain.
        lower: With ``upper``, the interval in which each blurred pixel lies, up to noise.
        start: The observation, continued smoothly over the margin.
        noise: ``(B,)``, the level that the prior should assume.
        floor: The least value of a pixel. It broadcasts against the canvas.
        window: Where the photograph lies.
        origin: This and ``chroma`` are as for `RootBall`. If it is given, ``noise`` and the
            observation's contrast are on the square-root scale, ``sqrt(value - origin)``.
        is_photograph: As for `PhotonFidelity`.
    """

    observation: Observation
    blur: Blur
    lower: Tensor
    upper: Tensor
    start: Tensor
    noise: Tensor
    floor: Tensor
    window: tuple[slice, ...]
    origin: Tensor | None = None
    chroma: Tensor | None = None
    is_photograph: bool = False

    @classmethod
    def around(
        cls,
        observation: Observation,
        kernel: Tensor,
        noise: Tensor,
        floor: Tensor,
        sides: Sequence[int] | None = None,
    ) -> "Canvas":
        """``noise`` and ``floor`` are ``(B,)``. ``sides`` overrides the size."""
        pixels = observation.pixels
        sizes, dims = pixels.shape[2:], pixels.ndim - 2
        reach = kernel_reach(kernel, dims)
        if sides is None:
            multiple = ALIGNMENT if dims == 2 else 2
            widths = (
                [max(2, sum(both)) for both in reach]
                if dims == 2
                else _stack_margins(kernel, sizes)
            )
            sides = [fast_size(a + b, multiple) for a, b in zip(sizes, widths, strict=True)]
        # The margin in front depends on the kernel alone, so that all tiles share one pixel grid.
        fronts = [
            min(max(r[0], 1), side - size)
            for r, side, size in zip(reach, sides, sizes, strict=True)
        ]
        margins = [(f, side - size - f) for f, side, size in zip(fronts, sides, sizes, strict=True)]
        lower, upper = observation.bounds()
        return cls(
            observation,
            Blur(kernel, dims=dims),
            pad(lower, margins, -math.inf),
            pad(upper, margins, math.inf),
            bridged(observation.filled(), margins),
            noise,
            spread(floor, pixels),
            tuple(slice(front, front + size) for front, size in zip(fronts, sizes, strict=True)),
        )

    def ball(self, radius: Tensor) -> IntervalBall:
        ends = self.lower, self.upper
        return ball_around(self.blur, *ends, radius, self.noise, self.origin, self.chroma)

    def on_a_root(self) -> "Canvas":
        """Constant-variance noise recast as photon noise, half as strong at the darkest pixel."""
        seen, depth = self.observation, _DEPTH_OF_THE_DARK * self.noise
        origin = (seen.darkest - depth).detach()
        contrast = seen.contrast_after(
            lambda values: (values - spread(origin, values)).relu().sqrt()
        )
        noise = self.noise / (4 * depth.sqrt())
        return replace(
            self, observation=replace(seen, contrast=contrast), noise=noise, origin=origin
        )

    def without_border(self) -> "Canvas":
        """Marks pixels whose blur reads beyond the frame as unobserved, on axes where some stay."""
        margins, reaches = [], kernel_reach(self.blur.kernel, self.blur.dims)
        for frame, reach, side in zip(self.window, reaches, self.start.shape[2:], strict=True):
            before, after = reach if sum(reach) < frame.stop - frame.start else (0, 0)
            margins.append((frame.start + before, side - frame.stop + after))
        lower, upper = (crop(end, margins) for end in (self.lower, self.upper))
        return replace(
            self, lower=pad(lower, margins, -math.inf), upper=pad(upper, margins, math.inf)
        )

    def fidelity(self) -> Fidelity:
        ball = self.ball(self.noise * observed_count(self.lower, self.upper).sqrt())
        known = Knowledge.of([ball], self.start, self.start.ndim - 2)
        known, contrast = replace(known, boxes=[(self.floor, None)]), self.observation.contrast
        if self.origin is None:
            return Fidelity.of(known, self.start, contrast)
        fidelity = PhotonFidelity.of(known, self.start, contrast)
        return replace(fidelity, is_photograph=self.is_photograph)

    def restored(self, propose: Propose) -> Tensor:
        fidelity = self.fidelity()
        return fidelity.image(propose(fidelity))

    def with_residual(self, x: Tensor, share: Tensor) -> Tensor:
        """``x`` plus a ``(B,)`` fraction of its residual, added on the variance-stabilised scale.

        With an inexact kernel the residual is fine texture, not noise. It is added still blurred.
        """
        blurred = self.blur(x)
        seen, share = blurred.maximum(self.lower).minimum(self.upper), spread(share, x)
        if self.origin is None:
            return x.addcmul(share, seen - blurred)
        origin = spread(self.origin, x)
        x, seen, blurred = (root((each - origin).relu()) for each in (x, seen, blurred))
        return origin + x.addcmul(share, seen - blurred).relu().square()

    def continued(self, values: Tensor) -> Tensor:
        """Values for the frame, with those at its border repeated over the margin."""
        margins = [
            (w.start, side - w.stop)
            for w, side in zip(self.window, self.start.shape[2:], strict=True)
        ]
        return F.pad(values, [width for both in reversed(margins) for width in both], "replicate")

    def photograph(self, x: Tensor) -> Tensor:
        """The part that was in the frame."""
        return x[:, :, *self.window]


def ball_around(
    blur: Blur,
    lower: Tensor,
    upper: Tensor,
    radius: Tensor,
    noise: Tensor,
    origin: Tensor | None,
    chroma: Tensor | None = None,
) -> IntervalBall:
    """With an ``origin``, the ball, ``radius`` and ``noise`` are on the square-root scale."""
    radius = radius.nan_to_num(0, 0)
    if origin is None:
        return IntervalBall(blur, lower, upper, radius)
    knee = (_KNEE * noise.detach().square()).nan_to_num(1, 1).clamp_min(1e-30)
    return RootBall(blur, lower, upper, radius, origin, knee, chroma)


def _stack_margins(kernel: Tensor, sizes: Sequence[int]) -> list[int]:
    """Total padding per axis: the core's radius on both sides, and at least half the haze's radius.

    The haze then wraps around between opposite sides, but it is smooth. The canvas is never smaller
    than the kernel.
    """
    if kernel.is_meta or host.is_unchecked():
        return [max(2, taps - 1) for taps in kernel.shape[2:]]
    is_core = kernel.detach() > _HAZE * kernel.detach().amax(last(3), keepdim=True)
    cores = []
    for axis in last(3):
        taps = kernel.shape[axis]
        distances = (torch.arange(taps, device=kernel.device) - taps // 2).abs()
        cores.append((is_core.movedim(axis, 0).flatten(1).any(1) * distances).amax())
    axes = zip(map(int, host.read(torch.stack(cores))), kernel.shape[2:], sizes, strict=True)
    return [
        max(2, min(2 * core + 2, taps - 1), taps // 4, taps - size) for core, taps, size in axes
    ]


def bridged(x: Tensor, margins: Sequence[tuple[int, int]]) -> Tensor:
    """Pad each axis with a smooth blend from its last pixel to its first, so it has no jump."""
    for axis, (front, back) in zip(last(len(margins)), margins, strict=True):
        width = front + back
        ramp = torch.arange(1, width + 1, dtype=x.dtype, device=x.device) / (width + 1)
        ramp = (ramp.square() * (3 - 2 * ramp)).view(-1, *[1] * (-axis - 1))
        blend = x.narrow(axis, -1, 1).lerp(x.narrow(axis, 0, 1), ramp)
        x = torch.cat([blend.narrow(axis, back, front), x, blend.narrow(axis, 0, back)], axis)
    return x
