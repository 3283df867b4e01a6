"""Affine sets that fix some coordinates: known frequencies and known pixels."""

import torch
from torch import Tensor

from torchfej.core.fourier import last
from torchfej.core.tensors import Map, fit, in_full_precision, require, store
from torchfej.sets.base import ConvexSet, relative
from torchfej.sets.cutter import Cuts, Cutter, Members, Moves
from torchfej.sets.space import Point, Space


class _KnownCoordinates(ConvexSet):
    @in_full_precision
    def forward(self, x: Tensor) -> Tensor:
        return x - self.cut_at(x).normals

    def cut_at(self, x: Tensor) -> Cuts:
        if x.shape[0] == 0:
            return Cuts(x, x.real.new_zeros(0), x.real.new_zeros(0))
        return self.make_cutter(x).cut_at(x)

    def projector_for(self, x: Tensor) -> Map:
        cutter = self.make_cutter(x)
        return lambda z: z - cutter.cut_at(z).normals


class KnownFrequencies(_KnownCoordinates):
    """The images whose DFT equals ``spectrum`` where ``mask`` is true.

    In a real image a frequency also fixes its negative, so the mask may be asymmetric. The
    violation is the norm of the mismatch over the norm of the known values.

    Args:
        spectrum: Laid out as ``torch.fft.fft2`` returns it. It is ignored outside the mask.
        mask: In the same layout. Both broadcast against the batch.
        dims: How many trailing dimensions are transformed: 2, or 1 for a 1-D mask, unless given.

    Example:
        >>> mean_of_three = KnownFrequencies(torch.tensor([6.0, 0.0]), torch.tensor([True, False]))
        >>> mean_of_three(torch.tensor([[0.0, 2.0]])).round(decimals=3)
        tensor([[2., 4.]])
    """

    spectrum: Tensor
    mask: Tensor

    def __init__(self, spectrum: Tensor, mask: Tensor, *, dims: int | None = None) -> None:
        super().__init__()
        spectrum, mask = torch.as_tensor(spectrum), torch.as_tensor(mask)
        self.dims = min(2, mask.ndim) if dims is None else dims
        require(
            1 <= self.dims <= mask.ndim
            and spectrum.shape[-self.dims :] == mask.shape[-self.dims :],
            f"The spectrum {tuple(spectrum.shape)} and the mask {tuple(mask.shape)} must end in "
            "the same sides, those of the image.",
        )
        # Real and imaginary parts, since `to(torch.float64)` would drop the latter.
        imaginary = spectrum.imag if spectrum.is_complex() else torch.zeros_like(spectrum)
        store(self, "spectrum", torch.stack([spectrum.real, imaginary], -1))
        store(self, "mask", mask.bool())

    def mixed_dims(self) -> int:
        return self.dims

    def make_cutter(self, x: Tensor) -> Cutter:
        sides, axes = x.shape[-self.dims :], last(self.dims)
        require(
            x.ndim > self.dims and self.mask.shape[-self.dims :] == sides,
            f"The known frequencies have shape {tuple(self.mask.shape)} but the batch has "
            f"{tuple(x.shape)}. Use torch.fft.fft2, not rfft2, and put the batch first.",
        )

        space, mask = Space(x, self.dims), fit(self.mask, x, "mask")
        parts = [fit(part, x, "spectrum").where(mask > 0, 0) for part in self.spectrum.unbind(-1)]
        if x.is_complex():
            target = torch.stack([part.expand(-1, *x.shape[1:]) for part in parts], -1).flatten(1)
            return _KnownCutter(space, space.for_each(mask), target[:, None] / sides.numel() ** 0.5)

        def halves(values: Tensor) -> tuple[Tensor, Tensor]:
            """The entries at the frequencies that ``rfftn`` keeps, and at their negatives."""
            mirrored = values.flip(axes).roll([1] * self.dims, axes)
            return values[..., : sides[-1] // 2 + 1], mirrored[..., : sides[-1] // 2 + 1]

        real, imaginary = map(halves, parts)
        votes = torch.add(*halves(mask))
        share = 1 / votes.clamp_min(1)
        spectrum = torch.stack([torch.add(*real) * share, torch.sub(*imaginary) * share], -1)
        shape = (-1, *x.shape[1:-1], -1)
        known = votes.clamp_max(1).expand(shape).repeat_interleave(2, -1).flatten(1)[:, None]
        return _KnownCutter(space, known, space.from_fft(spectrum.expand(*shape, 2)[:, None]))


class KnownPixels(_KnownCoordinates):
    """The images that equal ``values`` where ``mask`` is true, for inpainting.

    The violation is the norm of the mismatch over the norm of the known values.

    Args:
        values: Ignored outside the mask, where it may be NaN.
        mask: True at the known pixels. Both broadcast against the batch.
    """

    values: Tensor
    mask: Tensor
    is_projector = True

    def __init__(self, values: Tensor, mask: Tensor) -> None:
        super().__init__()
        store(self, "values", values)
        store(self, "mask", torch.as_tensor(mask).bool())

    @in_full_precision
    def forward(self, x: Tensor) -> Tensor:
        return fit(self.values, x, "values").where(fit(self.mask, x, "mask") > 0, x)

    def for_window(self, x: Tensor, carry: Map) -> "KnownPixels":
        is_known = fit(self.mask, x, "mask") > 0
        values = carry(fit(self.values, x, "values").where(is_known, torch.nan))
        return KnownPixels(values, ~values.isnan())

    def make_cutter(self, x: Tensor) -> Cutter:
        space, mask = Space(x), fit(self.mask, x, "mask")
        values = fit(self.values, x, "values").where(mask > 0, 0)
        target = space.encode(values.expand(-1, *x.shape[1:])[:, None])
        return _KnownCutter(space, space.for_each(mask), target)


class _KnownCutter(Cutter):
    is_affine = True
    per_image = ("known", "free", "target", "scale")

    def __init__(self, space: Space, known: Tensor, target: Tensor) -> None:
        self.space, self.known, self.free, self.target = space, known, 1 - known, target
        self.scale = torch.linalg.vector_norm(target, dim=2)

    def cuts(self, point: Point, seed: int) -> Cuts:
        x = point.seen_in(self.space)
        normal = x * self.known - self.target
        length = torch.linalg.vector_norm(normal, dim=2)
        return Cuts(normal, length.square(), relative(length, self.scale, x.norm(dim=2)))

    def moves(self, point: Point, members: Members) -> Moves:
        return Moves.of(self.target.addcmul(point.seen_in(self.space), self.known, value=-1))
