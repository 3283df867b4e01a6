"""Small blurred photographs with their truth."""

from benchmarks.problems import DATA, photographed, shake_kernel
from torchfej import read_image

KERNEL = shake_kernel(11)


def sharp(name="camera", side=96):
    return read_image(DATA / f"{name}.png")[:, 40 : 40 + side, 70 : 70 + side].clone()


def shot(name="camera", side=96, noise=0.01, kernel=KERNEL):
    """The blurred image and the truth, both (C, H, W)."""
    return photographed(sharp(name, side), kernel, noise)
