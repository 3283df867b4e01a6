"""Makes the files in data/simulated/, which stand in for a user's own: python data/simulate.py"""

from pathlib import Path

import torch
from PIL import Image, ImageDraw
from torchvision.transforms.v2.functional import pil_to_tensor

import torchfej as fej

DATA = Path(__file__).parent
OUT = DATA / "simulated"
OUT.mkdir(exist_ok=True)
generator = torch.Generator().manual_seed(0)
cat, man = (fej.read_image(DATA / f"{name}.png") for name in ("chelsea", "camera"))


def noisy(image: torch.Tensor, sigma: float) -> torch.Tensor:
    return (image + sigma * torch.randn(image.shape, generator=generator)).clamp(0, 1)


canvas = Image.new("L", (256, 256), 255)
for line in range(7):
    ImageDraw.Draw(canvas).text(
        (6, 8 + 35 * line), "say what you know, see"[line:], 0, font_size=21
    )
for stroke in (255 * torch.rand(6, 4, generator=generator)).tolist():
    ImageDraw.Draw(canvas).line(stroke, 0, width=3)
intact = pil_to_tensor(canvas) > 200
fej.write_image(OUT / "scratched.png", cat.where(intact, 1))
fej.write_image(OUT / "scratched-mask.png", intact.float())

small = fej.Downsample(2) @ fej.Blur(fej.gaussian_kernel(0.6), "reflect")
fej.write_image(OUT / "small.png", noisy(small(man), 0.004))

mosaic = cat[1:2].clone()
mosaic[0, ::2, ::2], mosaic[0, 1::2, 1::2] = cat[0, ::2, ::2], cat[2, 1::2, 1::2]
fej.write_image(OUT / "mosaic.png", mosaic)

for number, (length, angle) in enumerate([(11, 0), (13, 60), (9, 120)], 1):
    blur = fej.Blur(fej.motion_kernel(length, angle), "reflect")
    fej.write_image(OUT / f"shot-{number}.png", noisy(blur(man), 0.02))

time = torch.linspace(0, 1, 400)
path = 7.5 * torch.stack([torch.sin(5 * time) * (1 - 0.5 * time), 2 * time**1.5 - 1])
rows, columns = torch.exp(-2 * (torch.arange(-9, 10)[:, None] - path[:, None]) ** 2)
fej.write_image(OUT / "shake.png", (rows @ columns.T / (rows @ columns.T).max())[None])
