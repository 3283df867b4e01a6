"""Learn a blur kernel through a `Deblur` layer, from pairs of sharp and blurred images.

A free kernel soon gets negative taps and a sum far from one, and its deconvolution then diverges.
So the parameters are logits, and the kernel is their softmax: positive taps that sum to one.
It begins as a bell: from a flat kernel, it settles off centre.

python examples/learn_a_kernel.py [picture.png]
"""

import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchfej as fej

DATA = Path(__file__).parents[1] / "data"
NOISE = 0.01


def main(picture: Path, steps: int = 200) -> float:
    """Returns the relative error of the kernel."""
    torch.manual_seed(0)
    names = ["astronaut", "coffee", "camera"]
    scenes = torch.stack([fej.read_image(DATA / f"{name}.png").mean(0, True) for name in names])
    true_kernel = fej.motion_kernel(9, 45)
    blurred = fej.Blur(true_kernel, "reflect")(scenes) + NOISE * torch.randn_like(scenes)

    squares = (torch.arange(len(true_kernel)) - len(true_kernel) // 2).square()
    logits = nn.Parameter(-(squares[:, None] + squares) / 8)  # a Gaussian of two pixels
    layer = fej.Deblur(noise=NOISE, check=False)  # with checks, it would warn of each wrong kernel
    optimizer = torch.optim.Adam([logits], 0.2, betas=(0.8, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        top, left = torch.randint(256 - 64, (2,)).tolist()
        crop = slice(2), slice(None), slice(top, top + 64), slice(left, left + 64)
        restored = layer(blurred[crop], logits.flatten().softmax(0).view_as(logits))
        loss = (restored - scenes[crop])[..., 5:-5, 5:-5].square().mean().log()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()

    kernel = logits.detach().flatten().softmax(0).view_as(logits)
    error = float((kernel - true_kernel).norm() / true_kernel.norm())
    print(f"relative error of the kernel: {error:.1%}")
    panels: dict[str, Tensor] = {
        "true kernel": true_kernel,
        f"learned: {error:.1%} off": kernel,
        "a third image, blurred": blurred[2, 0],
        "deblurred with it": layer(blurred[2], kernel)[0],
    }
    figure = Figure(figsize=(11, 3), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        axes.imshow(image, cmap="gray")
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(picture, dpi=90)
    return error


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "learned-kernel.png"))
