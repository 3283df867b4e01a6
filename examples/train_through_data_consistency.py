"""Train a small network through DataConsistency, and compare its error with and without the layer.

python examples/train_through_data_consistency.py [picture.png]
"""

import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchfej as fej

DATA = Path(__file__).parents[1] / "data"
NOISE, SIDE = 0.01, 64


def patches(names: list[str]) -> Tensor:
    images = torch.stack([fej.read_image(DATA / f"{name}.png").mean(0) for name in names])
    return images.unfold(1, SIDE, 32).unfold(2, SIDE, 32).reshape(-1, 1, SIDE, SIDE)


def psnr(x: Tensor, truth: Tensor) -> Tensor:
    return -10 * (x - truth).square().mean((1, 2, 3)).log10()


def main(picture: Path, steps: int = 600) -> tuple[Tensor, Tensor]:
    """Returns the PSNR of each test patch without the layer and with it."""
    torch.manual_seed(0)
    blur = fej.Blur(fej.motion_kernel(9, 30))
    consistent = fej.DataConsistency(blur, noise=NOISE)
    layers = [nn.Conv2d(1, 16, 5, padding=2), nn.ReLU(), nn.Conv2d(16, 16, 3, padding=1), nn.ReLU()]
    network = nn.Sequential(*layers, nn.Conv2d(16, 1, 5, padding=2))
    optimizer = torch.optim.Adam(network.parameters(), 2e-3)

    def restore(sharp: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        seen = blur(sharp) + NOISE * torch.randn_like(sharp)
        estimate = seen + network(seen - 0.5)
        return seen, estimate, consistent(estimate, seen)

    training = patches(["astronaut", "coffee"])
    for _ in range(steps):
        sharp = training[torch.randint(len(training), (8,))]
        _, estimate, output = restore(sharp)
        loss = (output - sharp).square().mean() + 0.1 * (estimate - sharp).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

    test = patches(["camera", "chelsea"])
    with torch.no_grad():
        results = dict(zip(["blurred", "network", "network + layer"], restore(test), strict=True))
    scores = {name: psnr(x, test) for name, x in results.items()}
    print(", ".join(f"{name} {score.mean():.1f} dB" for name, score in scores.items()))

    figure = Figure(figsize=(11, 2.9), layout="constrained")
    *panels, scatter = figure.subplots(1, 4)
    for axes, (name, x) in zip(panels, results.items(), strict=True):
        axes.imshow(x[10, 0], cmap="gray", vmin=0, vmax=1)
        axes.set(title=f"{name}: mean {scores[name].mean():.1f} dB", xticks=[], yticks=[])
    scatter.plot(scores["network"], scores["network + layer"], ".")
    scatter.axline((30, 30), slope=1, color="grey")
    scatter.set(xlabel="network (dB)", ylabel="with the layer (dB)", title="each test patch")
    figure.savefig(picture, dpi=90)
    return scores["network"], scores["network + layer"]


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "data-consistency.png"))
