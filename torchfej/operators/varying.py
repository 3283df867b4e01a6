"""A blur that varies across the frame."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfej.core.fourier import autocorrelations, last, transfer_function
from torchfej.core.tensors import cast, require, store
from torchfej.core.windows import Window
from torchfej.operators.base import Periodic
from torchfej.operators.blur import Blur, Boundary, Convolution, Margins
from torchfej.operators.patches import Patches, Spacing
from torchfej.operators.transfers import reused


class VaryingBlur(Convolution):
    """Each point of the scene spreads by the kernel that is interpolated at its place.

    The kernels lie on an even grid of nodes from corner to corner of the input, and are
    interpolated linearly along each axis. They are centred at ``size // 2``, and taken as given.

    Args:
        kernels: ``(rows, columns, h, w)``. For a stack ``(depths, rows, columns, d, h, w)``. Along
            an axis with one node the blur does not vary. A leading axis holds a grid for each
            channel.
        boundary: As for `Blur`.

    Raises:
        ValueError: If the kernels are not finite or do not fit the input.

    Example:
        >>> sharp_to_soft = torch.tensor([[0.0, 4, 0], [1, 2, 1]]).view(1, 2, 1, 3)
        >>> point = torch.tensor([[[0.0, 0, 2, 0, 0]]])
        >>> VaryingBlur(sharp_to_soft)(point).round().abs()
        tensor([[[0., 1., 6., 1., 0.]]])
    """

    kernels: Tensor
    _spacings: Sequence[Spacing] | None = None  # those of a window, which has no corners of its own

    def __init__(self, kernels: Tensor, boundary: Boundary = "periodic") -> None:
        if not isinstance(kernels, Tensor):
            raise TypeError(f"The kernels must be a tensor, got {type(kernels).__name__}.")
        require(
            4 <= kernels.ndim <= 7 and kernels.numel() > 0 and not kernels.is_complex(),
            f"The kernels have shape {tuple(kernels.shape)} and type {kernels.dtype}. Give a real "
            "(rows, columns, h, w), or for a stack (depths, rows, columns, d, h, w).",
        )
        require(kernels.isfinite, "The kernels hold NaN or infinite values. Replace them by zero.")
        super().__init__(boundary, kernels.ndim // 2)
        store(self, "kernels", kernels)

    def extra_repr(self) -> str:
        return f"kernels={tuple(self.kernels.shape)}, boundary={self.boundary!r}"

    @property
    def grid(self) -> Tensor:
        """The kernels as ``(1, C or 1, *nodes, *taps)``."""
        return self.kernels[(None,) * (2 + 2 * self.dims - self.kernels.ndim)]

    @property
    def kernel(self) -> Tensor:
        """``(1, C or 1, *taps)``: that of one of the sharper nodes.

        Noise is measured where it passes little. A softer one would take the others' detail for
        noise, and the very sharpest would hide that JPEG's noise is coloured.
        """
        return self._ranked(0.8)

    @property
    def _sharpest(self) -> Tensor:
        return self._ranked(1)

    def _ranked(self, share: float) -> Tensor:
        nodes = self.grid.flatten(2, 1 + self.dims)
        order = nodes.detach().square().sum((0, 1, *last(self.dims))).argsort()
        return nodes.index_select(2, order[round(share * (len(order) - 1)), None])[:, :, 0]

    def _for_window(self, window: Window, sides: Sequence[int], margins: Margins) -> "VaryingBlur":
        grid, spacings = self.grid, []
        axes = zip(self._spacings_on(sides), window.read[2:], margins, strict=True)
        for axis, ((first, step), part, (before, after)) in enumerate(axes, 2):
            first, end = first - part.start + before, before + part.stop - part.start + after
            low = min(max(0, math.floor(-first / step)), grid.shape[axis] - 1)
            high = min(max(low, math.ceil((end - first) / step)), grid.shape[axis] - 1)
            grid = grid.narrow(axis, low, high - low + 1)
            spacings.append(Spacing(first + low * step, step))
        own = VaryingBlur.__new__(VaryingBlur)  # its values have been checked
        Convolution.__init__(own, "periodic", self.dims)
        own.kernels, own._spacings = grid[0], spacings
        return own

    def _patches_for(self, x: Tensor, margins: Margins | None = None) -> Patches:
        """For periodic images like ``x``, in which the frame has these margins."""
        sides, margins = x.shape[-self.dims :], margins or [(0, 0)] * self.dims
        frame = [side - sum(both) for side, both in zip(sides, margins, strict=True)]
        pairs = zip(self._spacings_on(frame), margins, strict=True)
        spacings = tuple(Spacing(first + before, step) for (first, step), (before, _) in pairs)

        def make() -> Patches:  # of a copy, since a view would keep its entry in the cache alive
            return Patches(cast(self.grid, x).clone(), sides, spacings)

        return reused(self.kernels, x, (sides, spacings), make)

    def _patches(self, x: Tensor) -> Patches | None:
        is_plain = self.boundary == "periodic" and x.ndim == 2 + self.dims and not x.is_complex()
        return self._patches_for(x) if is_plain else None

    def _nearest_periodic(self, x: Tensor, dims: int) -> Periodic | None:
        """It has the nodes' mean gain. Their mean kernel would be softer than any of them."""
        if dims != self.dims or self.boundary == "valid":
            return None
        mean = autocorrelations(cast(self.grid, x), dims).flatten(2, 1 + dims).mean(2)[0]
        gain = transfer_function(mean, x.shape[-dims:]).real.clamp_min(1e-12).sqrt()
        return Periodic(torch.complex(gain, torch.zeros_like(gain)))

    def _one_node(self) -> Tensor:
        return self.kernels.flatten(-2 * self.dims, -1 - self.dims).select(-1 - self.dims, 0)

    def _convolve(self, x: Tensor, adjoint: bool = False, margins: Margins | None = None) -> Tensor:
        if x.numel() == 0:
            return x.clone()
        patches = self._patches_for(x, margins)
        batch = x.reshape(-1, self.grid.shape[1], *x.shape[-self.dims :])
        return (patches.gather(batch) if adjoint else patches.spread(batch)).view_as(x)

    def _spacings_on(self, sides: Sequence[int]) -> Sequence[Spacing]:
        pairs = zip(sides, self.grid.shape[2 : 2 + self.dims], strict=True)
        return self._spacings or [Spacing(0, max(n - 1, 1) / max(k - 1, 1)) for n, k in pairs]


AnyBlur = Blur | VaryingBlur
