"""Samples that light through the blur, then noise, then clipping, cannot explain.

The blur limits how abruptly an image can change, however bright the scene is. What breaks that
limit by far more than the noise has not passed through the blur. It is looked for at single pixels,
along rows and columns, and around areas of one value, as evidence adds up along a line or a rim.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.core.fourier import filter_with, pad, transfer_function
from torchfej.core.host import is_unchecked
from torchfej.core.morphology import dilate, erode, extended, opening, running_max
from torchfej.core.tensors import any_of, flags_of, flat, is_known, ratio, spread
from torchfej.core.windows import bands
from torchfej.estimates.noise import KERNEL_ERROR

# In standard deviations. Noise alone does not get so far in a hundred million pixels.
_LEAST_HEIGHT = 9.0
_LEAST_LINE_HEIGHT = 2.0  # likewise, for the means of three pieces of a line in succession
# A factor and an exponent on what the kernel allows, as the real blur may be narrower than it.
_MARGIN, _NARROWER = 3.0, 1.6
_BLOCK = 16  # noise is measured in squares of this side, and lines in pieces of this length
_LEAST_RIM = 48  # the abrupt steps that an area of one value must have around it
_LARGEST_VALUE = 1e30


class Unexplained(NamedTuple):
    """Masks of the samples to treat as unobserved. They share none, and mark no NaN or infinity.

    Attributes:
        defects: Shaped like the pixels. Thin or isolated, and for the restoration to fill in.
        overlays: ``(B, 1, *sides)``. Wide or dense, and to be returned as they were.
    """

    defects: Tensor
    overlays: Tensor


class _Noise(NamedTuple):
    blocks: Tensor  # a deviation for each block. It counts fine detail too, and so errs high
    dark: Tensor  # (B,): the level of the darkest parts
    floor: Tensor  # (B,): what a slightly wrong kernel amounts to
    step: Tensor  # (B,): the least step that counts as an edge


@torch.no_grad()
def find_unexplained(pixels: Tensor, kernel: Tensor | None) -> Unexplained | None:
    """For a ``(B, C, *sides)`` batch. None if every sample is finite and explained.

    With no kernel it finds only bars, padding and no-data values, and in unchecked mode only
    defects that are a pixel or two across.
    """
    pixels, kernel = pixels.detach(), None if kernel is None else kernel.detach().abs()
    is_picture = pixels.ndim > 3 and min(pixels.shape[-2:]) > _BLOCK // 2
    if is_unchecked():
        defects = (pixels.abs() > _LARGEST_VALUE) & pixels.isfinite()
        if is_picture and kernel is not None:
            values = pixels.where(pixels.abs() <= _LARGEST_VALUE, math.nan)
            defects = defects | _points(values, kernel, _noise(values))
        return Unexplained(defects, torch.zeros_like(defects[:, :1]))

    if len(pixels) == 0:
        return None
    darkest, brightest = flat(pixels).amin(1), flat(pixels).amax(1)
    signs = [~(brightest - darkest < _LARGEST_VALUE), _is_far_below(darkest, _sample(pixels))]
    has_peaks = torch.zeros_like(signs[0])
    if is_picture:
        noise = _noise(pixels)
        signs += [_bar_depths(pixels, axis, kernel, noise) > 0 for axis in range(2, pixels.ndim)]
        signs.append(_may_have_rims(pixels, brightest, kernel, noise))
        if kernel is not None:
            signs += [_line_pieces(pixels, axis, kernel, noise)[0] for axis in (-1, -2)]
            has_peaks = _may_have_points(pixels, kernel, noise)
    has_shapes = torch.cat([flat(sign) for sign in signs], 1).any(1)
    flags = flags_of(torch.cat([has_shapes, has_peaks]))
    if not any(flags):
        return None
    defects = torch.zeros_like(pixels, dtype=torch.bool)
    overlays = torch.zeros_like(defects[:, :1])
    for index, image in enumerate(pixels.split(1)):
        own = None if kernel is None else kernel[index % len(kernel), None]
        if flags[index]:
            defects[index], overlays[index] = _examine(image, own, is_picture)
        elif own is not None and flags[len(pixels) + index]:
            defects[index] = _points(image, own, _Noise(*(each[index, None] for each in noise)))[0]
    is_any = any(any_of(defects, overlays, ~darkest.isfinite(), ~brightest.isfinite()))
    return Unexplained(defects, overlays) if is_any else None


def _examine(image: Tensor, kernel: Tensor | None, is_picture: bool) -> tuple[Tensor, Tensor]:
    """One image's defects and overlays. What each test finds is hidden from the next."""
    values = image.where(image.abs() <= _LARGEST_VALUE, math.nan)
    darkest = flat(values.nan_to_num(math.inf)).amin(1)
    values.masked_fill_((values == darkest) & _is_far_below(darkest, flat(values)), math.nan)
    is_finite = image.isfinite()
    defects = values.isnan() & is_finite
    overlays = torch.zeros_like(defects[:, :1])
    if is_picture:
        noise = _noise(values)
        overlays |= opening(defects.all(1, keepdim=True), 3)
        for axis in range(2, image.ndim):
            first, last = _bar_depths(values, axis, kernel, noise)[0].tolist()
            overlays.narrow(axis, 0, first).fill_(True)
            overlays.narrow(axis, image.shape[axis] - last, last).fill_(True)
        values.masked_fill_(overlays, math.nan)
        if kernel is not None:
            defects |= _lines(values, -1, kernel, noise) | _lines(values, -2, kernel, noise)
        overlays |= _plateaus(values.masked_fill_(defects, math.nan), kernel, noise)
        if kernel is not None:
            overlays |= _strokes(values, kernel, noise)
            defects |= _points(values.masked_fill_(overlays, math.nan), kernel, noise)
    return (defects & ~overlays)[0], (overlays & is_finite.all(1, keepdim=True))[0]


def _is_far_below(darkest: Tensor, values: Tensor) -> Tensor:
    """Whether the least value is negative, and further from the others than they are spread."""
    others = values.where(values > darkest[:, None], math.nan)
    low, high = others.nan_to_num(math.inf).amin(1), others.nan_to_num(-math.inf).amax(1)
    return (darkest < 0) & (high > low) & (low - darkest > high - low) & (low > darkest / 2)


def _noise(values: Tensor) -> _Noise:
    sample = _sample(values)
    ends = torch.stack([sample, -sample]).nan_to_num(-math.inf).topk(1 + sample.shape[1] // 50)
    floor = KERNEL_ERROR * ends.values[..., -1].sum(0).nan_to_num(0, 0, 0).relu()
    # The diagonal Haar detail is blind to rows and columns, and its root to a few outliers. Zeros
    # are left out, so that neither flat areas nor rounding make the noise seem less.
    height, width = values.shape[-2:]
    pairs = values[..., : height - 1 : 2, :] - values[..., 1::2, :]
    roots = (pairs[..., : width - 1 : 2] - pairs[..., 1::2]).abs_().sqrt_().nan_to_num_(0, 0)
    sums, counts = (
        F.avg_pool2d(each.flatten(0, -3), _BLOCK // 2, ceil_mode=True).unflatten(0, each.shape[:-2])
        for each in (roots, roots.sign())
    )
    blocks, typical = (
        ratio(*pair).square() / 1.35  # its value for unit noise
        for pair in ((sums, counts), (flat(sums).sum(1), flat(counts).sum(1)))
    )
    blocks = dilate(blocks, 3)
    blocks = blocks.maximum(spread(floor, blocks)).masked_fill(blocks == 0, math.inf)
    return _Noise(
        blocks, -ends.values[1, :, -1], floor, (_LEAST_HEIGHT * floor).maximum(4 * typical)
    )


def _allowances(kernel: Tensor, ndim: int) -> list[Tensor]:
    """What openings of sides 2 and 3 may take off a point of light, over the height they leave."""
    # Of a stack's kernel the sharpest plane counts, since a defect is a pixel of the camera.
    planes = pad(kernel.reshape(*kernel.shape[:2], -1, *kernel.shape[-2:]), [(2, 2)] * 2)
    psf = planes.take_along_dim(_peak(planes).argmax(2, keepdim=True), 2)
    psf = psf if ndim == 5 else psf[:, :, 0]
    # Two hard edges, as of overlapping disks, make a ridge as high as the steepest step.
    steepest = _peak(psf.diff(dim=-1).abs()).maximum(_peak(psf.diff(dim=-2).abs()))
    left = torch.stack([opening(psf, side) for side in (2, 3)])
    share = _peak(psf - left).maximum(steepest) / _peak(left).maximum(1e-6 * _peak(psf))
    return list((_MARGIN * share).maximum((1 + share) ** _NARROWER - 1))


def _may_have_points(values: Tensor, kernel: Tensor, noise: _Noise) -> Tensor:
    """``(B,)``: whether the Laplacian is anywhere as large as at a defect that `_points` finds."""
    least = (
        noise.blocks * 2 * (_LEAST_HEIGHT + 4 * _allowances(kernel, values.ndim)[0].clamp_min(0.75))
    )

    def excess(band: Tensor, least: Tensor) -> Tensor:
        band = F.pad(band.flatten(0, -3), [1] * 4, "replicate").unflatten(0, band.shape[:-2])
        total = (band[..., 2:, 1:-1] + band[..., :-2, 1:-1]).add_(band[..., 1:-1, 2:])
        return (
            total.add_(band[..., 1:-1, :-2]).sub_(band[..., 1:-1, 1:-1], alpha=4).abs_().sub_(least)
        )

    return torch.cat([flat(_peak(band) > 0) for band in _in_bands(excess, values, least)], 1).any(1)


def _points(values: Tensor, kernel: Tensor, noise: _Noise) -> Tensor:
    """Where an opening takes off more, beside the relief that it leaves, than the kernel allows."""
    narrow, wide = _allowances(kernel, values.ndim)
    dark = spread(noise.dark, values)

    def find(band: Tensor, deviation: Tensor) -> Tensor:
        is_defect = torch.zeros_like(band, dtype=torch.bool)
        for sign, side, allowed in ((1, 2, narrow), (1, 3, wide), (-1, 2, narrow)):
            rest = opening(sign * band, side)
            excess = sign * band - rest - _LEAST_HEIGHT * deviation
            if is_known(excess.amax() <= 0):
                continue
            is_found = excess > allowed * (dilate(rest, 5) - erode(rest, 9) + deviation)
            if sign < 0:  # a dead pixel has lost most of its light, unlike a gap between threads
                is_found &= band < (dark - rest) / 2
            # Flatten what was found, or the gap between two hot pixels would count as a dead one.
            is_defect, band = is_defect | is_found, band.where(~is_found, sign * rest)
        return is_defect

    return torch.cat(list(_in_bands(find, values, noise.blocks)), -2)


def _in_bands(
    function: Callable[[Tensor, Tensor], Tensor], values: Tensor, blocks: Tensor
) -> Iterator[Tensor]:
    """``function`` of each band of rows and of ``blocks`` at its pixels, to bound the memory."""
    blocks = _stretched(blocks, -1, values.shape[-1])
    for band in bands(values.shape, 8):
        rows = band.read[-2]
        yield band.kept(function(band.cut(values), _stretched(blocks, -2, rows.stop, rows.start)))


def _line_pieces(values: Tensor, axis: int, kernel: Tensor, noise: _Noise) -> tuple[Tensor, Tensor]:
    """The same test on the means of pieces of columns (``axis`` -1) or rows, bright and dark.

    Returns where three pieces in succession fail it, and how far each is above the noise's limit.
    """
    along, count = -3 - axis, values.shape[-3 - axis] // _BLOCK
    means = values.narrow(along, 0, count * _BLOCK).unflatten(along, (count, _BLOCK)).mean(along)
    means = means.transpose(axis, -1)
    deviation = _stretched(noise.blocks.transpose(axis, -1)[..., :count, :], -1, means.shape[-1])
    profile = pad(_line_spread(kernel, axis), [(3, 3)])
    profile = profile.view(*kernel.shape[:2], *[1] * (values.ndim - 3), -1)
    signed, steepest = torch.stack([means, -means]), _peak(profile.diff(n=3).abs()) / 4
    steps, own_steps, is_found = _abrupt_steps(signed), _abrupt_steps(profile), []
    for width in (2, 5) if axis == -1 else (2,):  # charge bleeds along columns
        height = _line_height(steps, width) - _LEAST_LINE_HEIGHT * deviation
        rest = -running_max(-signed, 0, width)
        relief = running_max(rest, width + 3, 3) + running_max(-rest, width + 2, 2)
        taken = _MARGIN * steepest.maximum(_peak(_line_height(own_steps, width)))
        left = _peak(-running_max(-profile, 0, width)).maximum(1e-6 * _peak(profile))
        fails = height > taken / left * (relief + deviation)
        is_found.append(fails[..., :-2, :] & fails[..., 1:-1, :] & fails[..., 2:, :])
    return (is_found[0] | is_found[-1]).movedim(0, 1), height.movedim(0, 1)


def _lines(values: Tensor, axis: int, kernel: Tensor, noise: _Noise) -> Tensor:
    """Each failing line of one image, for as far as it stands out of the noise."""
    (is_found,), (height,) = _line_pieces(values, axis, kernel, noise)
    if not any_of(is_found)[0]:
        return torch.zeros_like(values, dtype=torch.bool)
    rows, is_bad = values[0].transpose(axis, -1), is_found.any(-2, keepdim=True)
    pieces = running_max((is_bad & (height > 0)).mT, 1, 1).mT
    # Where a line is so strong that single pixels show it, they tell where it ends.
    least = height.nan_to_num(0).amax(-2, keepdim=True) / 8 - noise.step
    is_low = (_line_height(_abrupt_steps(torch.stack([rows, -rows])), 5) < least) & (least > 0)
    lines = (_stretched(pieces, -2, rows.shape[-2]) & ~is_low).any(0) & rows.isfinite()
    return lines.transpose(axis, -1)[None]


def _abrupt_steps(rows: Tensor) -> Tensor:
    """How far the step up to each sample exceeds the steps on both sides of it, with its sign."""
    steps = extended(rows, -1, 2, 2).diff()
    before, after = steps[..., 1:-1] - steps[..., :-2], steps[..., 1:-1] - steps[..., 2:]
    return before.minimum(after).relu_() + before.maximum(after).clamp_max_(0)


def _line_height(steps: Tensor, width: int) -> Tensor:
    """The lesser of the abrupt rise before a sample and the abrupt fall after it."""
    return running_max(steps[..., :-1], width - 1, 0).minimum(
        running_max(-steps[..., 1:], 0, width - 1)
    )


def _bar_depths(values: Tensor, axis: int, kernel: Tensor | None, noise: _Noise) -> Tensor:
    """``(B, 2)``: how many lines at each end have one value, and end in a step to the picture.

    Quantiles along the lines let a bar hold a caption, or ring as in a JPEG.
    """
    lines, half = values.movedim(axis, 2), values.shape[axis] // 2
    if half < 5:
        return values.new_zeros(len(values), 2, dtype=torch.int64)
    # Of the outer lines every sample is needed: rounding leaves half of a few equal by chance.
    outer = lines[:, :, :: lines.shape[2] - 1].mean(1).flatten(2)
    scatter = (outer - _middle(outer)[..., None]).abs()
    most = 32 if values.ndim == 4 else 7
    lines = lines[
        :, :, :, *[slice(min(1, n - 1), None, max(1, n // most)) for n in lines.shape[3:]]
    ]
    lines = lines.mean(1).flatten(2)
    ends = torch.stack([lines[:, :half], lines[:, -half:].flip(1)], 1)
    distances = (ends - _middle(ends[:, :, :1])[..., None]).abs()
    distance = _middle(distances)
    inside, beyond = _middle(distances, 4).cummax(-1).values[..., :-4], distance[..., 2:-2]
    steps, floor = ends.diff(dim=2).abs().nanmean(-1), noise.floor[:, None, None]
    is_edge = (beyond > 6 * inside + 4 * floor) & (distances[:, :, :-4].nanmean(-1) < beyond / 6)
    is_edge &= (ends[:, :, 4:] - ends[:, :, 2:-2]).abs().nanmean(-1) < beyond / 2
    # A bar has no noise. Unlike a page's margin, its value does not come back further in.
    further = distance.flip(-1).cummin(-1).values.flip(-1)[..., 2:-2]
    is_edge &= (_middle(scatter)[..., None] <= floor / 2) & (further > floor)
    is_mixed = steps[..., 1:-2] > 2 * steps[..., 2:-1]
    depths = torch.arange(1, half - 3, device=values.device) + is_mixed
    return (depths * is_edge).amax(-1) * _blurs_along(kernel, axis - values.ndim, values)[:, None]


def _rims(rows: Tensor, noise: _Noise) -> tuple[Tensor, Tensor]:
    """Where a run of three equal values ends, and where it does so in a step that is over within
    two pixels. Light that leaves a flat or clipped area goes on changing for as long as the blur.
    """
    is_level = rows[..., 1:] == rows[..., :-1]
    is_rim = is_level[..., :-5] & is_level[..., 1:-4] & ~is_level[..., 2:-3]
    strides = rows[..., 4:] - rows[..., 2:-2]
    step, onward = strides[..., :-2], strides[..., 2:]
    is_abrupt = (step.abs() > spread(noise.step, rows)) & (onward / step < 0.25)
    is_still = rows.diff().abs_() < spread(noise.floor / 2, rows)  # as in a drawing, with no noise
    is_drawn = is_still[..., 4:-1] & is_still[..., 5:]
    return pad(is_rim, [(2, 4)]), pad(is_rim & is_abrupt & ~is_drawn, [(2, 4)])


def _may_have_rims(
    values: Tensor, brightest: Tensor, kernel: Tensor | None, noise: _Noise
) -> Tensor:
    """``(B,)``: whether a few of the rows and columns show what `_plateaus` or `_strokes` need."""
    votes, falls = values.new_zeros(len(values), 1024), torch.zeros_like(brightest)
    for axis in (-1, -2):
        rows, is_blurred = values.transpose(axis, -1), _blurs_along(kernel, axis, values)
        gap = max(5, rows.shape[-2] // 256)
        rows = torch.cat([rows[..., :: 2 * gap, :], rows[..., gap :: 2 * gap, :].flip(-1)], -2)
        grey, peak = rows.mean(1, keepdim=True), rows.amax(1, keepdim=True)
        is_rim, is_abrupt = _rims(grey, noise)
        # Equal values share a bin, and others seldom do.
        bits = flat(grey.float()).view(torch.int32)
        bins = (bits ^ (bits >> 10) ^ (bits >> 20)).bitwise_and_(1023).long()
        votes.scatter_add_(
            1, bins, flat(2.0 * is_abrupt - 1.0 * is_rim).to(votes) * is_blurred[:, None]
        )
        is_top = peak[..., :-1] > spread(brightest - 3 * noise.step, peak)
        falls += flat(is_top & (peak.diff() < -4 * spread(noise.step, peak))).sum(1) * is_blurred
    return votes.amax(1).maximum(falls * (kernel is not None) / 2) >= _LEAST_RIM // 12


def _plateaus(values: Tensor, kernel: Tensor | None, noise: _Noise) -> Tensor:
    """Areas of one value in one image, most of whose rim is abrupt."""
    grey = values.mean(1, keepdim=True)
    found = torch.zeros_like(grey, dtype=torch.bool)
    rims, abrupt = (torch.zeros_like(grey, dtype=torch.uint8) for _ in range(2))
    for axis in (-1, -2):
        rows, is_blurred = grey.transpose(axis, -1), _blurs_along(kernel, axis, values)
        both = zip((rims, abrupt), _rims(rows, noise), _rims(rows.flip(-1), noise), strict=True)
        for total, forward, backward in both:
            total.transpose(axis, -1).add_(forward & is_blurred).add_(
                backward.flip(-1) & is_blurred
            )
    levels, counts = grey[abrupt > 0].unique(return_counts=True)
    reach = _BLOCK if kernel is None else max(kernel.shape[-2:])
    for level in levels[counts.topk(min(4, len(counts))).indices]:
        area = grey == level
        votes, rim = (abrupt * area).sum(), (rims * area).sum()
        if votes < _LEAST_RIM or 2 * votes < rim:
            continue
        if 2 * opening(~area, reach + _BLOCK).sum() < (~area).sum():
            continue  # what is left is no picture, but strokes on paper
        corners = (
            area[..., :: area.shape[-2] - 1, :: area.shape[-1] - 1].flatten(0, -3).any(0).sum()
        )
        if kernel is None and corners < 2:
            continue
        # Enough light makes any rim steep, but not straight and a single step, as a scale bar's is.
        if (
            corners < 4
            and (values.nan_to_num(-math.inf).amax() == values.masked_select(area)).any()
        ):
            below, further = grey[..., 1:-1, :], grey[..., 2:, :]
            is_cut = area[..., :-2, :] & (4 * (below - further).abs() + noise.step < level - below)
            if running_max(~is_cut, _BLOCK, _BLOCK).all() or votes < 0.9 * rim:
                continue
        # Chance gives single pixels the same value. The margin is for an antialiased rim.
        found |= dilate(area & dilate(opening(area, 5) | (area & (abrupt > 0)), 5), 3)
    return found


def _strokes(values: Tensor, kernel: Tensor, noise: _Noise) -> Tensor:
    """Captions in one image: crowds of the brightest pixels, in shapes that cannot hold the kernel.

    A lamp's streak is as bright and as hard-edged, but has room for the light of a point.
    """
    peak = values.amax(1, keepdim=True)
    top, ground = peak.nan_to_num(-math.inf).amax() - 3 * noise.step, opening(peak, 7)
    is_lit, is_thin = peak > (top + ground) / 2, ground < top - 3 * noise.step
    is_edge = (peak > top) & is_thin & (erode(peak, 3) < ground.lerp(peak, 0.2))
    is_blurred = _blurs_along(kernel, -1, values) | _blurs_along(kernel, -2, values)
    if is_edge.sum() < _LEAST_RIM or not is_blurred or values.ndim > 4:
        return torch.zeros_like(is_edge)
    transfer, dims = transfer_function(kernel.mean(1, keepdim=True), peak.shape[2:]), peak.ndim - 2
    is_source = filter_with(is_lit.to(peak), transfer.conj(), dims) > 0.7
    is_explained = filter_with(is_source.to(peak), transfer, dims) > kernel.amax() / 8
    if (is_edge & is_explained).sum() > 0.45 * is_edge.sum():  # the rest are glints too
        return torch.zeros_like(is_edge)
    votes = (is_edge * (1 - 2.0 * is_explained)).flatten(0, -3)[:, None]
    for window, stride, margin in ((_BLOCK, _BLOCK, 0), (3, 1, 1)):
        votes = F.avg_pool2d(pad(votes, [(margin, margin)] * 2), window, stride, 0, True, True, 1)
    is_near = dilate(votes >= _LEAST_RIM / 2, 3).view(*peak.shape[:-2], *votes.shape[-2:])
    is_near = _stretched(_stretched(is_near, -1, peak.shape[-1]), -2, peak.shape[-2])
    return dilate(is_near & is_lit & is_thin & dilate(is_edge, 15), 7)


def _blurs_along(kernel: Tensor | None, axis: int, values: Tensor) -> Tensor:
    """Whether an edge across ``axis`` takes more than two pixels to rise."""
    if kernel is None:
        return values.new_ones(1, dtype=torch.bool)
    profile = pad(_line_spread(kernel, axis), [(1, 1)])
    return flat(profile[..., 1:] + profile[..., :-1]).amax(1) < 0.75


def _line_spread(kernel: Tensor, axis: int) -> Tensor:
    return kernel.movedim(axis, 2).reshape(*kernel.shape[:2], kernel.shape[axis], -1).sum(3)


def _sample(values: Tensor) -> Tensor:
    most = round(1024 ** (1 / (values.ndim - 2)))
    return flat(values[:, :, *[slice(None, None, max(1, n // most)) for n in values.shape[2:]]])


def _middle(rows: Tensor, parts: int = 2) -> Tensor:
    """The median, or the lowest of the quantiles that make so many parts."""
    return rows.topk(rows.shape[-1] // parts + 1, largest=False, sorted=False).values.amax(-1)


def _peak(planes: Tensor) -> Tensor:
    return planes.amax((-2, -1), keepdim=True)


def _stretched(blocks: Tensor, axis: int, size: int, start: int = 0) -> Tensor:
    """From a value for each block to one for each pixel. The last block takes what is left over."""
    places = torch.arange(start, size, device=blocks.device) // _BLOCK
    return blocks.index_select(axis, places.clamp_max(blocks.shape[axis] - 1))
