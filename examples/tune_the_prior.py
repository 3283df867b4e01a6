"""Tune the learned prior on one kind of image, through a layer, and save it.

The images here are bar codes. Put your own pairs in their place.

python examples/tune_the_prior.py [mine.safetensors]
"""

import sys
from pathlib import Path

import torch
from torch import Tensor

import torchfej as fej

KERNEL, NOISE, SIDE = fej.gaussian_kernel(1.8), 0.03, 48


def pairs(count: int) -> tuple[Tensor, Tensor]:
    """Blurred images and their truths."""
    bars = (torch.rand(count, 1, 1, SIDE // 2) < 0.5).repeat_interleave(2, -1)
    sharp = (0.15 + 0.7 * bars).expand(-1, -1, SIDE, -1)
    return fej.Blur(KERNEL, "reflect")(sharp) + NOISE * torch.randn(sharp.shape), sharp


def main(weights: Path, steps: int = 100) -> tuple[float, float]:
    """Returns the PSNR on other images, with the shipped weights and with the saved ones."""
    torch.manual_seed(0)
    prior = fej.LearnedPrior()
    layer = fej.Deblur(KERNEL, noise=NOISE, prior=prior)
    optimizer = torch.optim.Adam(layer.parameters(), 1e-4)
    for _ in range(steps):
        blurred, sharp = pairs(4)
        loss = (layer(blurred) - sharp).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    prior.save(weights)

    blurred, sharp = pairs(8)
    results = (fej.Deblur(KERNEL, noise=NOISE, prior=p)(blurred) for p in ("learned", weights))
    shipped, tuned = (float(-10 * (x - sharp).square().mean().log10()) for x in results)
    print(f"PSNR: {shipped:.1f} dB as shipped, and {tuned:.1f} dB with {weights}")
    return shipped, tuned


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "mine.safetensors"))
