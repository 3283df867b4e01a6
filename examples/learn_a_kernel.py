"""Learn a blur kernel by gradient descent from sharp and blurred pairs, then deblur with it.

python examples/learn_a_kernel.py [picture.png]
"""

import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchfej as fej

DATA = Path(__file__).parents[1] / "data"


def main(picture: Path, steps: int = 500) -> float:
    """Returns the relative error of the kernel."""
    torch.manual_seed(0)
    names = ["astronaut", "coffee", "camera"]
    sharp = torch.stack([fej.read_image(DATA / f"{name}.png").mean(0, True) for name in names])
    true_kernel = fej.motion_kernel(14, 45)
    blurred = fej.Blur(true_kernel, "valid")(sharp)
    blurred += 0.01 * torch.randn_like(blurred)

    blur = fej.Blur(nn.Parameter(torch.full_like(true_kernel, 1 / true_kernel.numel())), "valid")
    edges = fej.Differences()  # comparing edges, not pixels, makes the fit well conditioned
    optimizer = torch.optim.Adam(blur.parameters(), 2e-3)
    for _ in range(steps):
        loss = edges(blur(sharp[:2]) - blurred[:2]).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        blur.kernel.data.clamp_(min=0)

    kernel = blur.kernel.detach()
    error = float((kernel - true_kernel).norm() / true_kernel.norm())
    print(f"relative error of the kernel: {error:.1%}")
    panels: dict[str, Tensor] = {
        "true kernel": true_kernel,
        f"learned: {error:.1%} off": kernel,
        "a third image, blurred": blurred[2, 0],
        "deblurred with it": fej.deblur(blurred[2], kernel).x[0],
    }
    figure = Figure(figsize=(11, 3), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        axes.imshow(image, cmap="gray")
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(picture, dpi=90)
    return error


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "learned-kernel.png"))
