"""What cameras and detectors record, simulated with numpy, scipy and Pillow alone."""

import io

import numpy as np
import torch
from PIL import Image
from scipy import ndimage, signal


def tensor(array):
    return torch.tensor(np.ascontiguousarray(array), dtype=torch.float32)


def gain_over(seen, x, truth, where=...):
    """In dB."""
    before, after = (np.mean((np.asarray(a, float) - truth)[where] ** 2) for a in (seen, x))
    return 10 * np.log10(before / after)


def threads(shape, seed=0):
    """Discs and thin lines on black, with a peak of one."""
    rng, places = np.random.default_rng(seed), np.indices(shape)
    scene = np.zeros(shape)
    for centre in rng.uniform(0.2, 0.8, (3, len(shape))) * shape:
        scene[shape[-1] / 12 > np.linalg.norm(places.T - centre, axis=-1).T] = 0.4
    for ends in rng.uniform(0, 1, (6, 2, len(shape))) * (np.array(shape) - 1):
        scene[tuple(np.linspace(*ends, 3 * shape[-1]).astype(int).T)] = 2
    scene = ndimage.gaussian_filter(scene, 0.7)
    return scene / scene.max()


def counted(photons, sigma, gain=1.0, offset=100.0, read_noise=2.0, seed=0):
    """Counts through a Gaussian blur, and what they would be without blur or noise."""
    rng, blurred = np.random.default_rng(seed), ndimage.gaussian_filter(photons, sigma)
    seen = gain * rng.poisson(blurred) + rng.normal(offset, read_noise, blurred.shape)
    return seen, gain * photons + offset


def decoded(stored):
    return np.where(stored > 0.04045, ((stored + 0.055) / 1.055) ** 2.4, stored / 12.92)


def encoded(light):
    light = light.clip(0, 1)
    return np.where(light > 0.0031308, 1.055 * light ** (1 / 2.4) - 0.055, 12.92 * light)


def snapshot(sharp, kernel, photons=2000, quality=90, exposure=1.2):
    """Blur in light, a Bayer sensor, bilinear demosaicing and JPEG; and the sharp photograph."""
    light, kernel = exposure * decoded(sharp.double().numpy()), kernel.double().numpy()
    blurred = signal.fftconvolve(light, kernel[None], "valid").clip(0)
    raw = np.random.default_rng(0).poisson(photons * blurred) / photons
    rows, columns = np.indices(raw.shape[1:]) % 2
    tent = np.outer([1, 2, 1], [1, 2, 1])
    planes = [
        ndimage.convolve(plane * (rows + columns == colour), tent)
        / ndimage.convolve(1.0 * (rows + columns == colour), tent)
        for colour, plane in enumerate(raw)
    ]
    file, reach = io.BytesIO(), len(kernel) // 2
    stored = np.rint(255 * encoded(np.stack(planes, -1))).astype("u1")
    Image.fromarray(stored).save(file, "JPEG", quality=quality)
    seen = np.asarray(Image.open(file)).transpose(2, 0, 1) / 255
    return seen, encoded(light)[:, reach:-reach, reach:-reach]
