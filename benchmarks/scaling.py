"""Default deblurring by batch and by size: time for each megapixel, and peak memory."""

import torch

import torchfej as fej
from benchmarks.measuring import in_fresh_process, peak_megabytes, psnr, seconds, table
from benchmarks.problems import DATA, enlarged, photographed, shake_kernel

_SHAPES = [
    *((batch, 1, 256, 256) for batch in (1, 16, 128)),
    *((1, 1, side, side) for side in (128, 512, 1024, 2048)),
]


def report(device: str) -> str:
    rows = []
    for shape in _SHAPES:
        taken, peak = in_fresh_process(_measure, shape, device)
        megapixels = shape[0] * shape[2] * shape[3] / 1e6
        figures = f"{taken:.3g}", f"{taken / megapixels:.2f}", f"{peak:.0f}"
        rows.append([" x ".join(map(str, shape)), *figures])
    header = ["B x C x H x W", "seconds", "for each megapixel", "peak MB of the process"]
    sizes = table("Default deblurring by batch and size", header, rows)
    return sizes + "\n" + _tiles(device)


def _photograph(shape: tuple[int, ...]) -> torch.Tensor:
    """Made plane by plane, so that making it does not set the peak."""
    batch, channels, height, width = shape
    sharp, kernel = fej.read_image(DATA / "chelsea.png"), shake_kernel()
    large = (enlarged(plane, height + 16, width + 16) for plane in sharp[:channels])
    return torch.stack([photographed(plane, kernel, 0.01)[0] for plane in large]).repeat(
        batch, 1, 1, 1
    )


def _measure(shape: tuple[int, ...], device: str) -> tuple[float, float]:
    seen, kernel = _photograph(shape).to(device), shake_kernel().to(device)
    is_quick = seen.numel() < 1e6
    fej.deblur(seen[:1, :, :256, :256], kernel)
    taken = seconds(lambda: fej.deblur(seen, kernel), 5 if is_quick else 1, warm_up=is_quick)
    return taken, torch.cuda.max_memory_allocated() / 1e6 if seen.is_cuda else peak_megabytes()


def _tiles(device: str) -> str:
    seen, kernel = _photograph((1, 3, 700, 700)).to(device), shake_kernel().to(device)
    rows = []
    for prior in ("tv", "learned"):
        tiled, whole = (fej.deblur(seen, kernel, prior=prior, tile=t).x for t in (256, 1024))
        rows.append([prior, f"{psnr(tiled, whole.cpu()):.1f}"])
    return table("Tiles of 256 against no tiles, at 700 x 700", ["prior", "agreement (dB)"], rows)
