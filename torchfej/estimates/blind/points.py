"""Stars and lamps are pictures of the kernel. This finds the shape that most of them share.

Bright blobs vote for the one that is most like the others. All that resemble it are then aligned
finer than a pixel, and each tap is fitted to them robustly, which outvotes neighbours and texture.
"""

import math

import torch
from torch import Tensor
from torch.fft import fftfreq, irfft2, rfft2, rfftfreq
from torch.nn import functional as F

from torchfej.core.morphology import dilate, opening
from torchfej.core.windows import in_bands
from torchfej.estimates.blind.candidate import Candidate, Kind
from torchfej.estimates.blind.judge import is_slight
from torchfej.estimates.blind.picture import Picture
from torchfej.estimates.blind.thresholds import THRESHOLDS
from torchfej.operators import kernel_support as support
from torchfej.operators.kernel_support import IMAGE, centres, in_window, offsets, reaches, unit_sum

# In pixels: the widest feature that is not background, the farthest that a blob reaches from its
# peak, and how much further its faint parts are sought.
_THICKEST, _FARTHEST, _WINGS = 17, 44, 11
_FEWEST = 4
_SIGNIFICANT = 15.0  # a peak's height, in noise levels
_OUTLINE = 0.15  # of a blob's peak
_ALIKE = 0.75
_LEAST_RANGE = 5.0  # of their brightness. A pattern repeats at one


def from_points(picture: Picture, is_photograph: bool) -> Candidate | None:
    """Points of light that agree need no other witness.

    Round ones that are blown may be the lamps' own shapes, and are left to the proposers.
    """
    planes = picture.planes
    scale = min(1, 1000 / math.sqrt(planes.shape[2:].numel())) if is_photograph else 1
    if scale < 1:
        planes = F.interpolate(planes, scale_factor=scale, mode="bilinear", antialias=True)
    if (fit := _shared_shape(planes, scale * picture.noise, may_vary=not is_photograph)) is None:
        return None
    uniform = fit.at(fit.sources.places).mean(0, keepdim=True)
    # A tap counts if its neighbourhood stands out from the errors of the fit.
    is_lit = F.avg_pool2d(uniform, 3, 1, 1) > fit.uncertainty
    count = len(fit.fluxes)
    if count < _FEWEST or fit.fluxes.max() < _LEAST_RANGE * fit.fluxes.min() or not is_lit.any():
        return None
    is_lit = support.without_specks(uniform.relu() * is_lit, uniform.new_zeros(())) > 0
    if is_slight(kernel := support.tight(_centred(uniform * is_lit))):
        return None
    kernel = support.at_full_size(kernel, scale)
    if is_photograph and not support.is_round(unit_sum(kernel.square())):  # its wings are noisy
        is_clear = fit.error < THRESHOLDS.lamps and count > _FEWEST
        return Candidate(Kind.LAMPS, kernel, (count, fit.error**2 / count)) if is_clear else None
    is_blown = fit.sources.is_blown.flatten(1).amax(1).median() > 0
    if scale < 1 or is_blown or fit.error > (2 - is_photograph) * THRESHOLDS.stars:
        return None
    if fit.degree == 0:
        return Candidate(Kind.STARS, kernel, (count, support.half_width(kernel)))
    nodes = torch.linspace(-1, 1, 7).to(uniform)
    grid = _centred(fit.at(torch.cartesian_prod(nodes, nodes)) * is_lit)
    widths = [support.half_width(each) for each in grid.split(1)]
    grid = grid[:, 0].unflatten(0, (len(nodes), -1))
    return Candidate(Kind.FIELD, kernel, (count, min(widths), max(widths)), grid)


def _shared_shape(planes: Tensor, noise: float, may_vary: bool) -> "_Fit | None":
    places, bright = _peaks(planes, noise)
    if len(places) < _FEWEST:
        return None
    places, blobs, extent = _blobs(bright, places)
    if len(places) < _FEWEST:
        return None
    is_blown = _cut(planes[:, 1:2], places, blobs.shape[2] // 2) > 0
    blown = (is_blown * (blobs > 0)).sum((1, 2, 3)) / (blobs > 0).sum((1, 2, 3))
    leader, likeness, shifts = _vote(blobs, blown)
    is_mate = likeness > _ALIKE
    if (is_mate & (blown == 0)).sum() > 2 * _FEWEST + 1:
        is_mate &= blown == 0
    reach = int(extent[is_mate].quantile(0.8)) + _WINGS
    places = (places + shifts)[is_mate].unique(dim=0)
    if len(places) < _FEWEST:
        return None
    sources = _Sources(planes, places, reach)
    first = unit_sum(in_window(blobs[None, leader], [2 * reach + 1] * 2)).expand_as(sources.light)
    best = _Fit(sources, _Fit(sources, first, 0).models, 0)
    # The shape may change over the frame as a polynomial, if that clearly cuts the errors.
    for degree in (2, 4) if may_vary else ():
        if len(places) >= _FEWEST * (degree + 1) * (degree + 2) / 2:
            freer = _Fit(sources, best.models, degree)
            if freer.error > best.error * (0.7 if best.degree == 0 else 0.9):
                break
            best = freer
    return best


def _peaks(planes: Tensor, noise: float) -> tuple[Tensor, Tensor]:
    """The highest ones that outshine their background, and the picture without that."""

    def above(band: Tensor) -> Tensor:
        smooth = F.avg_pool2d(band, 3, 1, 1, count_include_pad=False)
        ground = opening(smooth, _THICKEST)
        is_peak = (smooth == dilate(smooth, 7)) & (smooth > 2 * ground)
        return torch.cat([band - ground, (smooth - ground) * is_peak], 1)

    bright, heights = in_bands(above, planes[:, :1], _THICKEST).split(1, 1)
    least = _SIGNIFICANT * max(noise, 1e-6)
    # One peak for each cell, or the plateau of a blown lamp would give hundreds.
    heights, index = F.max_pool2d(heights, 8, ceil_mode=True, return_indices=True)
    heights, order = heights.flatten().topk(min(200, heights.numel()))
    index = index.flatten()[order[heights > least]]
    return torch.stack([index // planes.shape[3], index % planes.shape[3]], 1), bright


def _blobs(bright: Tensor, peaks: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The distinct ones that end within reach: their centres, their light, and their radii."""
    cuts = _cut(bright, peaks, _FARTHEST)
    middle = cuts[..., _FARTHEST - 1 : _FARTHEST + 2, _FARTHEST - 1 : _FARTHEST + 2]
    is_lit = cuts > _OUTLINE * middle.amax(IMAGE, keepdim=True)
    is_part = F.pad(torch.ones_like(middle), [_FARTHEST - 1] * 4).bool() & is_lit
    growing = torch.arange(len(cuts), device=cuts.device)
    while len(growing):
        before = is_part[growing]
        after = dilate(dilate(before, 5) & is_lit[growing], 5) & is_lit[growing]
        is_part[growing] = after
        has_grown = (after != before).flatten(1).any(1)
        growing = growing[has_grown & ~_touches_the_border(after)]
    is_whole = ~_touches_the_border(is_part) & (is_part.sum((1, 2, 3)) > 2)
    cuts, is_part = cuts[is_whole], is_part[is_whole]
    light = cuts.relu() * dilate(is_part, 3)
    shifts = centres(unit_sum(light)).round().long()
    places = peaks[is_whole] + shifts
    is_new = ~((places[:, None] - places).abs().amax(2) < 3).tril(-1).any(1)
    rows = is_new.nonzero()[:, 0]
    light = _cut(light, shifts[rows] + _FARTHEST, _FARTHEST, rows)
    extent = reaches(light).amax(1)
    reach = int(extent.quantile(0.8)) + 2 if len(rows) else 0
    return places[rows], in_window(light, [2 * reach + 1] * 2), extent


def _touches_the_border(masks: Tensor) -> Tensor:
    return masks[:, 0, [0, -1]].any((1, 2)) | masks[:, 0, :, [0, -1]].any((1, 2))


def _cut(images: Tensor, places: Tensor, reach: int, rows: Tensor | int = 0) -> Tensor:
    """``(n, C, side, side)`` windows around the places, with zeros beyond the border."""
    taps = torch.arange(-reach, reach + 1, device=places.device)
    down, across = (places[:, axis, None] + taps for axis in (0, 1))
    inside = down.clamp(0, images.shape[2] - 1), across.clamp(0, images.shape[3] - 1)
    is_inside = (down == inside[0])[:, :, None] & (across == inside[1])[:, None]
    rows = rows if isinstance(rows, int) else rows[:, None, None]
    values = images.movedim(1, 3)[rows, inside[0][:, :, None], inside[1][:, None]]
    return (values * is_inside[..., None]).movedim(3, 1)


def _vote(blobs: Tensor, blown: Tensor) -> tuple[int, Tensor, Tensor]:
    """The blob that is most like the others; and each one's likeness to it, at which shift."""
    sides, masses = [blobs.shape[2] + 1] * 2, blobs.sum((1, 2, 3))
    spectra = rfft2(blobs / blobs.square().sum(IMAGE, keepdim=True).sqrt().clamp_min(1e-20), sides)
    voters = (masses * (1.1 - blown)).argsort(descending=True)[:32]
    own = spectra[voters, 0]
    pairs = irfft2(own[:, None] * own.conj(), sides).amax(IMAGE).fill_diagonal_(0)
    # Any two small blobs are alike, so the agreement of large ones says more.
    areas = (blobs[voters] > 0).sum((1, 2, 3))
    leader = int(voters[((pairs - _ALIKE).relu().sum(1) * (1 - blown[voters]) * areas).argmax()])
    likeness, lags = irfft2(spectra * spectra[leader].conj(), sides).flatten(1).max(1)
    shifts = torch.stack([lags // sides[1], lags % sides[1]], 1)
    return leader, likeness, (shifts + sides[0] // 2) % sides[0] - sides[0] // 2


class _Sources:
    """``(n, 1, h, w)`` cut-outs above their background, and what is known of each sample."""

    def __init__(self, planes: Tensor, places: Tensor, reach: int) -> None:
        grey, saturated, gaps = _cut(planes, places, reach).split(1, 1)
        is_inside = _cut(planes.new_ones(()).expand(1, 1, *planes.shape[2:]), places, reach)
        self.is_seen, self.is_blown = is_inside * (gaps == 0), (saturated > 0).to(grey.dtype)
        taps = offsets(2 * reach + 1, grey).abs()
        rim = grey.where(self.is_seen > 0, math.nan)[:, :, taps[:, None].maximum(taps) > reach - 3]
        ground = rim.nanmedian(2, keepdim=True).values
        deviation = (rim - ground).abs().nanmedian(2, keepdim=True).values.nan_to_num(1)
        self.scatter = 1.5 * deviation[..., None] + 1e-7
        self.light = (grey - ground.nan_to_num(0)[..., None]) * self.is_seen
        self.places = 2 * places / (planes.new_tensor(planes.shape[2:]) - 1) - 1

    def weights(self, light: Tensor, expected: Tensor, leeway: float) -> Tensor:
        """Inverse variances, with outliers cut as by Cauchy. A blown sample is a lower bound."""
        near = F.max_pool2d(expected, 3, 1, 1).relu() + 0.01 * expected.amax(IMAGE, True)
        variance = self.scatter.square() + (leeway * near).square()
        counts = self.is_seen * (1 - self.is_blown * (light < expected))
        return counts / (variance + (light - expected).square() / 4)


class _Fit:
    """Each tap as a polynomial of the place in the frame.

    Its ``error`` is the sources' typical misfit, relative to their size.
    """

    def __init__(self, sources: _Sources, models: Tensor, degree: int) -> None:
        terms, shifts = _terms(sources.places, degree), torch.zeros_like(sources.places)
        fluxes = (sources.light * models).sum(IMAGE, True) / models.square().sum(IMAGE, True)
        light, leeway = sources.light, 0.3
        for _ in range(4):
            weights = sources.weights(light, fluxes * models, leeway)
            fluxes, step = _flux_and_shift(light, models, weights)
            shifts = (shifts + step.clamp(-1, 1)).clamp(-2, 2)
            light = _moved(sources.light, -shifts)
            weights = sources.weights(light, fluxes * models, leeway)
            is_core = (models > 0.05 * models.amax(IMAGE, True)) * (weights > 0)
            errors = ((light / fluxes - models).square() * is_core).sum((1, 2, 3))
            errors = (errors / (models.square() * is_core).sum((1, 2, 3))).nan_to_num(9, 9).sqrt()
            typical = errors.median()
            # A blend, a galaxy or a glint of another shape.
            is_kept = (errors < 3 * typical) & (fluxes.flatten() > 1e-12)
            weights = (weights * fluxes.square() * is_kept.view(-1, 1, 1, 1)).flatten(1).T
            leeway = float(typical.clamp(0.01, 0.3))
            coefficients = _regressed(terms, weights, (light / fluxes).flatten(1).T)
            self.coefficients = coefficients.T.view(-1, *models.shape[1:])
            models = torch.tensordot(terms, self.coefficients, 1)
        self.sources, self.models, self.degree = sources, models, degree
        self.fluxes, self.error = fluxes.flatten()[is_kept], float(typical)
        self.uncertainty = (weights.sum(1) + 1e-30).rsqrt().median()

    def at(self, places: Tensor) -> Tensor:
        return torch.tensordot(_terms(places, self.degree), self.coefficients, 1)


def _regressed(terms: Tensor, weights: Tensor, taps: Tensor) -> Tensor:
    """Weighted least squares for each row of ``taps``, with a ridge on all but the constant."""
    weights, ridge = weights / (weights.sum(1, keepdim=True) + 1e-30), torch.ones_like(terms[0])
    ridge[0] = 1e-3
    normal = torch.einsum("ts,si,sj->tij", weights, terms, terms) + 1e-3 * ridge.diag()
    return torch.linalg.solve(normal, (weights * taps) @ terms)


def _terms(places: Tensor, degree: int) -> Tensor:
    """Products of Chebyshev's polynomials, up to a total degree."""
    orders = torch.arange(degree + 1).to(places)
    down, across = (places.clamp(-1, 1).acos()[..., None] * orders).cos().unbind(1)
    pairs = ((i, j) for i in range(degree + 1) for j in range(degree + 1 - i))
    return torch.stack([down[:, i] * across[:, j] for i, j in pairs], 1)


def _flux_and_shift(light: Tensor, models: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """One Gauss-Newton step for each source."""
    terms = torch.cat([models, *(-slope for slope in torch.gradient(models, dim=IMAGE))], 1)
    # The core sets both, since the wings hold the neighbours' light too.
    core = F.max_pool2d(models, 3, 1, 1).relu() / models.amax(IMAGE, keepdim=True)
    weighted = (terms * weights * core.square()).flatten(2)
    normal = weighted @ terms.flatten(2).mT
    ridge = (1e-4 * normal[:, :1, :1] + 1e-30) * torch.eye(3).to(normal)
    values = torch.linalg.solve(normal + ridge, weighted @ light.flatten(2).mT)[..., 0]
    fluxes = values[:, :1].clamp_min(1e-12)
    return fluxes[..., None, None], values[:, 1:] / fluxes


def _moved(images: Tensor, shifts: Tensor) -> Tensor:
    """By a phase ramp, which blurs nothing."""
    sides = images.shape[2:]
    down, across = (f(n).to(shifts) for f, n in zip((fftfreq, rfftfreq), sides, strict=True))
    turns = shifts[:, 0, None, None] * down[:, None] + shifts[:, 1, None, None] * across
    return irfft2(rfft2(images) * (-2j * math.pi * turns[:, None]).exp(), sides)


def _centred(kernels: Tensor) -> Tensor:
    """With the centre of mass on the middle pixel, so that stars keep their places."""
    kernels = unit_sum(kernels.relu())
    shifts = centres(kernels)
    is_near = dilate(kernels > 0, 2 * math.ceil(float(shifts.abs().max())) + 1)
    return unit_sum(_moved(kernels, -shifts).relu() * is_near)
