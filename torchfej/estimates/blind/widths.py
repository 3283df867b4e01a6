"""A soft lens, from how fast the spectrum of each patch falls in each direction.

A scene may be soft by itself, but nothing in it is sharper than the lens. So the lens's width is a
low quantile of the patches' widths, fitted as a constant or as growing away from the axis.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.fft import fftfreq, rfft2, rfftfreq
from torch.nn import functional as F

from torchfej.core.fourier import power
from torchfej.estimates.blind.candidate import Candidate, Kind
from torchfej.estimates.blind.picture import Picture
from torchfej.estimates.blind.thresholds import THRESHOLDS
from torchfej.operators.kernel_support import offsets, unit_sum
from torchfej.operators.kernels import gaussian_kernel

_SIDE, _WEDGES, _RINGS = 48, 6, 10
_SLOPE = 2.3  # a scene's power falls with this power of the frequency, give or take a half
# A bin counts while it is this far above the noise, and until the blur has left only this share.
# Beneath that lie the artefacts of JPEG and demosaicing, which grow with the contrast.
_ABOVE, _DEEPEST = 5.0, 0.05
_QUANTILE = 0.3
# That quantile of the variance in sharp photographs, in square pixels.
_OF_A_SCENE = 0.1


def lenses(picture: Picture) -> Iterator[Candidate]:
    """Their widths are those of the sharpest parts, so softer parts hold back their evidence."""
    (patches, centres), bonus = _patches(picture.planes), THRESHOLDS.accepted / 3
    variances, weights = _variances(patches, picture.is_srgb)
    half = centres.new_tensor(picture.planes.shape[2:]) / 2
    places = (centres - half) / half.norm()
    angles = torch.arange(_WEDGES).to(places) * math.pi / _WEDGES
    outward = F.normalize(places, dim=1) @ torch.stack([angles.sin(), angles.cos()])
    growth = _growth(places.square().sum(1, keepdim=True))
    # The variance on the axis, and its growth along and across the radius.
    terms = torch.ones_like(outward), growth * outward**2, growth * (1 - outward**2)
    (uniform,), loss = _quantile_fit(terms[0][..., None], variances, weights)
    values, radial_loss = _quantile_fit(torch.stack(terms, 2), variances, weights)
    values[0] -= _OF_A_SCENE
    centre, along, across = values.relu().tolist()
    variance = 1.15 * (float(uniform) - _OF_A_SCENE)  # a low quantile of noisy ones is short
    if radial_loss < THRESHOLDS.radial * loss and min(along, across) > 3 * THRESHOLDS.soft_lens:
        typical = gaussian_kernel(math.sqrt(centre + (along + across) / 6)).to(values)[None, None]
        figures = math.sqrt(centre), math.sqrt(centre + max(along, across))
        grid = _lens(values, half / half.norm())
        yield Candidate(Kind.LENS, typical, figures, grid, price=-2 * bonus)
    elif variance > THRESHOLDS.soft_lens:
        # Pure edges, as in a pattern, look wider than they are.
        for sigma in (math.sqrt(variance), math.sqrt(variance / 2)):
            kernel = gaussian_kernel(sigma).to(values)[None, None]
            yield Candidate(Kind.SOFT, kernel, (sigma,), price=-bonus)


def _variances(patches: Tensor, is_srgb: bool) -> tuple[Tensor, Tensor]:
    """``(patches, directions)``: those of a Gaussian blur, and the weight that each deserves."""
    grey, mean = patches[:, 0], patches[:, 0].mean((1, 2), keepdim=True)
    taper = torch.hann_window(_SIDE, False, dtype=grey.dtype, device=grey.device)
    tapered = (grey - mean) * taper.outer(taper) * ((mean + 0.01).rsqrt() if is_srgb else 1)
    pooling, frequencies = _bins(grey)
    observed = (power(rfft2(tapered)).flatten(1) @ pooling).view(-1, _WEDGES, _RINGS)
    is_clean = patches[:, 1:].mean((1, 2, 3)) < 0.002
    calm = 2 * observed[is_clean if is_clean.any() else ~is_clean].quantile(0.15, 0)
    noise = calm.minimum(4 * calm[:, -3:].mean()).clamp_min(1e-4)
    # The envelope bridges the gaps between a pattern's harmonics.
    observed = observed.flip(2).cummax(2).values.flip(2)
    variances, precisions = _fitted(observed, noise, frequencies)
    # A straight edge leaks into all directions, with the width that it has across itself.
    lead = (observed[..., :3].sum(2) / observed[..., :3].sum(2).amax(1, True)).nan_to_num(0)
    weights = lead.sqrt() * is_clean[:, None] / (1 / precisions + (0.2 + 0.1 * variances) ** 2)
    contrast = observed[..., 1] / noise[:, 1]
    return variances, weights * (contrast / contrast.flatten().quantile(0.95)).clamp_max(1)


def _lens(values: Tensor, corner: Tensor) -> Tensor:
    """``(rows, columns, h, w)`` kernels, from the variance on the axis and its two growths."""
    axes = (torch.linspace(-1, 1, 5).to(end) * end for end in corner)
    places = torch.stack(torch.meshgrid(*axes, indexing="ij"), 2)[:, :, None, None]
    growth = _growth(places.square().sum(4))
    along, across = ((values[0] + growth * each).clamp_min(0.05) for each in values[1:].relu())
    taps = offsets(2 * math.ceil(3.5 * float(along.maximum(across).max().sqrt())) + 1, values)
    grid = torch.stack(torch.meshgrid(taps, taps, indexing="ij"), 2)
    outward = (grid * F.normalize(places, dim=4)).sum(4).square()
    return unit_sum((-(outward / along + (grid.square().sum(2) - outward) / across) / 2).exp())


def _quantile_fit(terms: Tensor, variances: Tensor, weights: Tensor) -> tuple[Tensor, float]:
    """Quantile regression, by reweighted least squares: the values, and the loss."""
    terms, variances = terms.flatten(0, 1), variances.flatten()
    weights = weights.flatten() / weights.sum().clamp_min(1e-20)
    reweighted, ridge = weights, 1e-4 * torch.eye(terms.shape[1]).to(terms)
    for _ in range(25):
        weighted = terms.T * reweighted
        values = torch.linalg.solve(weighted @ terms + ridge, weighted @ variances)
        errors = variances - terms @ values
        prices = weights * torch.where(errors > 0, _QUANTILE, 1 - _QUANTILE)
        reweighted = prices / (errors.abs() + 0.03)
    return values, float(prices @ errors.abs())


def _growth(squared_radius: Tensor) -> Tensor:
    """Field curvature widens a point with the square of the radius, and coma in proportion."""
    return squared_radius * (0.3 + 0.7 * squared_radius)


def _patches(planes: Tensor) -> tuple[Tensor, Tensor]:
    """The busiest and the calmest patch of each of 20 x 20 blocks, and their centres."""
    coarse, cell = planes[:, :1, ::2, ::2], _SIDE // 3
    steps = coarse.diff(dim=2)[..., 1:].abs_() + coarse.diff(dim=3)[:, :, 1:].abs_()
    busy = F.avg_pool2d(F.avg_pool2d(F.pad(steps, (0, 1, 0, 1)), cell // 2), 3, 1)
    windows = planes[0].unfold(1, _SIDE, cell).unfold(2, _SIDE, cell)
    busy = busy[..., : windows.shape[1], : windows.shape[2]]
    block = [-(-side // 20) for side in busy.shape[2:]]
    _, index = F.max_pool2d(torch.cat([busy, -busy]), block, ceil_mode=True, return_indices=True)
    chosen = index.unique()
    rows, columns = chosen // busy.shape[3], chosen % busy.shape[3]
    centres = cell * torch.stack([rows, columns], 1) + _SIDE / 2
    return windows[:, rows, columns].transpose(0, 1), centres.to(planes.dtype)


def _bins(like: Tensor) -> tuple[Tensor, Tensor]:
    """The matrix that averages a half spectrum in wedges of rings, and the bins' frequencies."""
    down, right = (f(_SIDE, device=like.device).to(like) for f in (fftfreq, rfftfreq))
    frequency, angle = down[:, None].hypot(right).flatten(), down[:, None].atan2(right).flatten()
    centres = torch.linspace(0.05**0.5, 0.42**0.5, _RINGS).to(like)  # roots of cycles per pixel
    rings = (1 - (frequency.sqrt()[:, None] - centres).abs() / (centres[1] - centres[0])).relu()
    turns = angle[:, None] * _WEDGES / math.pi - torch.arange(_WEDGES).to(like)
    wedges = (1 - ((turns + _WEDGES / 2) % _WEDGES - _WEDGES / 2).abs()).relu()
    pooling = (wedges[:, :, None] * rings[:, None]).flatten(1)
    pooling = pooling / pooling.sum(0)
    return pooling, (frequency @ pooling).view(_WEDGES, _RINGS)


def _fitted(observed: Tensor, noise: Tensor, frequencies: Tensor) -> tuple[Tensor, Tensor]:
    """Regress the log power on a power law times a Gaussian, as far as it stands above noise."""
    signal = (observed - noise).maximum(noise / 2)
    whitened = signal * frequencies**_SLOPE
    is_clear = (observed > _ABOVE * noise) & (whitened > _DEEPEST * whitened[..., :2].amax(2, True))
    is_above = F.pad(is_clear.to(signal.dtype), (1, -1), value=1).cumprod(2)
    weights = is_above / (0.3 + (noise / signal).square())  # over the variance of a log power
    terms = torch.ones_like(frequencies), frequencies.log(), -((2 * math.pi * frequencies) ** 2)
    design = torch.stack(terms, 2)
    weighted = design.mT * weights[:, :, None]
    prior = signal.new_tensor([1e-3, 0.5**-2, 1e-3]).diag()
    inverse = torch.linalg.inv(weighted @ design + prior)
    values = inverse @ weighted @ (signal.log() + _SLOPE * frequencies.log())[..., None]
    return values[..., 2, 0], is_above[..., 3] / inverse[..., 2, 2]
