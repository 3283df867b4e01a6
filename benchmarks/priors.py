"""Where the learned prior might fail: other images than photographs, and a wrong kernel."""

import numpy as np
import torch
from matplotlib import font_manager
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

import torchfej as fej
from benchmarks.measuring import psnr, table
from benchmarks.problems import grey, photographed, shake_kernel


def report(device: str) -> str:
    shake, soft, camera = shake_kernel(), fej.gaussian_kernel(1.6), grey("camera")
    cases = {
        "text, shaken": (_text(), shake, shake, 0.01),
        "text, soft": (_text(), soft, soft, 0.01),
        "line art, shaken": (_line_art(), shake, shake, 0.01),
        "line art, soft": (_line_art(), soft, soft, 0.01),
        "sparse spots, soft": (_spots(), soft, soft, 0.01),
        "very dark (peak 13 of 255), shaken": (camera / 20, shake, shake, 0.002),
        "Gaussian kernel 20% too wide": (camera, soft, fej.gaussian_kernel(1.92), 0.01),
        "streak 20% too long": (camera, fej.motion_kernel(10), fej.motion_kernel(12), 0.01),
    }
    rows = []
    for name, (sharp, true_kernel, kernel, noise) in cases.items():
        seen, truth = photographed(sharp, true_kernel, noise)
        results = [
            fej.deblur(seen.to(device), kernel.to(device), prior=p) for p in ("tv", "learned")
        ]
        rows.append([name, *(f"{psnr(x, truth):.1f}" for x in (seen, *(r.x for r in results)))])
    return table("Hard cases, PSNR in dB", ["case", "blurred", "total variation", "learned"], rows)


def _drawn(canvas: Image.Image) -> Tensor:
    return torch.from_numpy(np.array(canvas.resize((256, 256), Image.Resampling.BOX)))[None] / 255


def _text() -> Tensor:
    """In a serif face, which training does not use."""
    canvas = Image.new("L", (1024, 1024), 235)
    font = ImageFont.truetype(font_manager.findfont("DejaVu Serif"), 56)
    words = "Say what you know as sets, and get an image that satisfies all of them. " * 3
    for line in range(14):
        ImageDraw.Draw(canvas).text((0, 74 * line), words[7 * line :], 25, font)
    return _drawn(canvas)


def _line_art() -> Tensor:
    canvas = Image.new("L", (1024, 1024), 255)
    for radius in range(40, 700, 55):
        ImageDraw.Draw(canvas).circle((400 + radius / 4, 500), radius, outline=0, width=6)
    return _drawn(canvas)


def _spots() -> Tensor:
    generator = torch.Generator().manual_seed(0)
    points = torch.rand(1, 256, 256, generator=generator)
    points = (points < 0.003) * (1 + 3 * torch.rand(points.shape, generator=generator))
    return (0.02 + fej.Blur(fej.gaussian_kernel(0.8))(points)).clamp(0, 1)
