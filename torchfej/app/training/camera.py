"""A simulated camera: highlights, photon noise, a mosaic, a tone curve, sharpening and JPEG."""

import io

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional as F

from torchfej.app.training.example import Draws
from torchfej.core.colour import light_to_srgb
from torchfej.operators.blur import Blur
from torchfej.operators.kernels import gaussian_kernel


def with_highlights(light: Tensor, draws: Draws) -> Tensor:
    """Vary the exposure. Some scenes get lamps, or their brightest parts raised far above white."""
    rng, light = draws.rng, light * draws.log_uniform(0.7, 1.5, len(light))
    places = torch.arange(light.shape[-1])
    for scene in light:
        kind = rng.random()
        if kind < 0.15:
            scene *= 1 + rng.uniform(0, 3) * (4 * scene.mean(0) - 3).clamp(0, 1)
        for _ in range(rng.integers(1, 4) if kind > 0.78 else 0):
            rows, columns = ((places - at).square() for at in rng.uniform(0, len(places), 2))
            lamp = (rng.uniform(0.7, 4) - (rows[:, None] + columns).sqrt()).clamp(0, 1)
            tint = torch.from_numpy(rng.uniform(0.4, 1, (len(scene), 1, 1)))
            scene += np.exp(rng.uniform(0.5, 3.7)) * tint * lamp
    return light


def at_night(light: Tensor, draws: Draws) -> Tensor:
    """A dark scene with many lamps, which a blur draws out into blown streaks."""
    rng, side = draws.rng, light.shape[-1]
    lamps = torch.zeros_like(light)
    for scene in lamps:
        count = rng.integers(1, 3 + side**2 // 1500)
        power = np.exp(rng.uniform(2, 7, count)) * rng.uniform(0.4, 1, (len(scene), count))
        rows, columns = rng.integers(side, size=(2, count))
        scene[:, rows, columns] = torch.tensor(power).float()
    dark = with_highlights(light * draws.log_uniform(0.03, 0.3, len(light)), draws)
    return dark + Blur(gaussian_kernel(rng.uniform(0.5, 2)))(lamps).relu()


def recorded(
    blurred: Tensor, sharp: Tensor, photons: Tensor, draws: Draws
) -> tuple[Tensor, Tensor]:
    """The blurred light as the camera stores it, and the target: ``sharp`` with its look."""
    rng, count = draws.rng, len(blurred)
    raw = torch.from_numpy(rng.poisson((photons * blurred).relu().numpy())).float()
    raw = ((raw + 2 * draws.white_noise(raw)) / photons).clamp(0, 1)
    if raw.shape[1] == 3 and draws.chance(0.85):
        raw = _demosaiced(raw, draws.rng.uniform(0, 1.3)).clamp(0, 1)
    gamma = draws.log_uniform(0.9, 1.1, count) ** float(draws.chance(0.3))
    stored, truth = (light_to_srgb(each) ** gamma for each in (raw, sharp))
    if draws.chance(0.3):  # unsharp masking
        soft = Blur(gaussian_kernel(rng.uniform(0.7, 1.4)))
        amount = draws.log_uniform(0.2, 1, count)
        stored = stored.lerp(soft(stored), -amount).clamp(0, 1)
        truth = truth.lerp(soft(truth.clamp_max(1)) + (truth - 1).relu(), -amount).relu()
    return torch.stack([_saved(image, rng) for image in stored]), truth


def _demosaiced(light: Tensor, sharpening: float) -> Tensor:
    """Sample a Bayer mosaic and interpolate it.

    Green is corrected by the curvature of red or blue, which are interpolated as offsets from it.
    """
    rows, columns = (torch.arange(side) % 2 for side in light.shape[2:])
    masks = F.one_hot(rows[:, None] + columns, 3).permute(2, 0, 1).float()
    raw = (light * masks).sum(1, keepdim=True)

    def around(values: Tensor, step: int, axes: tuple[int, ...] = (2, 3)) -> Tensor:
        shifted = [values.roll(way, axis) for axis in axes for way in (step, -step)]
        return torch.stack(shifted).mean(0)

    green = raw.where(masks[1] == 1, around(raw, 1) + sharpening * (raw - around(raw, 2)) / 2)
    differences = (raw - green) * masks
    for axis in (2, 3):
        differences = differences + around(differences, 1, (axis,))
    return green + differences


def _saved(stored: Tensor, rng: np.random.Generator) -> Tensor:
    levels = (255 * stored).round().byte()
    if rng.random() < 0.15:
        return levels / 255
    file, quality = io.BytesIO(), round(100 - np.exp(rng.uniform(1, 3.3)))
    picture = Image.fromarray(levels.permute(1, 2, 0).squeeze(2).numpy())
    picture.save(file, "JPEG", quality=quality, subsampling=int(rng.choice([0, 1, 2, 2, 2])))
    return torch.from_numpy(np.atleast_3d(np.array(Image.open(file)))).permute(2, 0, 1) / 255
