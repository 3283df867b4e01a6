"""Train a small network to fill gaps, with another mask and noise level for each image.

python examples/train_with_random_masks.py [picture.png]
"""

import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn import functional as F

import torchfej as fej

DATA = Path(__file__).parents[1] / "data"
SIDE = 32


def measured(sharp: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """What was seen, where, and under how much noise."""
    kept, noise = 0.2 + 0.4 * torch.rand(len(sharp), 1, 1, 1), 0.03 * torch.rand(len(sharp))
    mask = torch.rand_like(sharp) < kept
    return mask * (sharp + noise.view(-1, 1, 1, 1) * torch.randn_like(sharp)), mask, noise


def main(picture: Path, steps: int = 600) -> float:
    """Returns the PSNR on a photograph that it was not trained on."""
    torch.manual_seed(0)
    layers = [nn.Conv2d(2, 16, 5, padding=2), nn.ReLU(), nn.Conv2d(16, 16, 3, padding=1), nn.ReLU()]
    network = nn.Sequential(*layers, nn.Conv2d(16, 1, 5, padding=2))
    consistent = fej.DataConsistency(constraints=[fej.Box(0, 1)], max_iter=3)
    optimizer = torch.optim.Adam(network.parameters(), 3e-3)

    def restore(seen: Tensor, mask: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        estimate = 0.5 + network(torch.cat([seen - 0.5 * mask, mask.float() - 0.4], 1))
        return estimate, consistent(estimate, seen, operator=fej.Mask(mask), noise=noise)

    names = "astronaut", "coffee"
    images = torch.stack([fej.read_image(DATA / f"{name}.png").mean(0) for name in names])
    patches = images.unfold(1, SIDE, 16).unfold(2, SIDE, 16).reshape(-1, 1, SIDE, SIDE)
    for _ in range(steps):
        sharp = patches[torch.randint(len(patches), (16,))]
        loss = F.mse_loss(restore(*measured(sharp))[1], sharp)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

    truth = fej.read_image(DATA / "camera.png")[None, :, 16:144, 64:192]
    with torch.no_grad():
        seen, mask, noise = measured(truth)
        results = seen, *restore(seen, mask, noise)
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    scores = [float(-10 * F.mse_loss(x, truth).log10()) for x in results]
    titles = "observed", "network", "network + layer"
    for axes, x, title, score in zip(figure.subplots(1, 3), results, titles, scores, strict=True):
        axes.imshow(x[0, 0], cmap="gray", vmin=0, vmax=1)
        axes.set(title=f"{title}: {score:.1f} dB", xticks=[], yticks=[])
    figure.savefig(picture, dpi=80)
    return scores[-1]


if __name__ == "__main__":
    print(main(Path(sys.argv[1] if sys.argv[1:] else "random-masks.png")))
