"""The layers: time, training memory, and what they cost without checks."""

from functools import partial

import torch

import torchfej as fej
from benchmarks.measuring import fft_pair, in_fresh_process, peak_megabytes, psnr, seconds, table
from benchmarks.problems import grey, photographed, shake_kernel


def report(device: str) -> str:
    rows = [*_data_consistency(device), *_training_memory(device)]
    return table("Layers", ["quantity", "value"], rows) + "\n" + _unchecked(device)


def _data_consistency(device: str) -> list[list[str]]:
    blur = fej.Blur(fej.gaussian_kernel(2.0)).to(device)
    truth = grey("camera").expand(16, 1, -1, -1).to(device)
    seen = blur(truth) + 0.01 * torch.randn_like(truth)
    layer, estimate = fej.DataConsistency(blur, noise=0.01), seen.clone().requires_grad_()
    pair = fft_pair(device, truth.shape)
    forward = seconds(lambda: layer(seen, seen), 9) / pair
    both = seconds(lambda: layer(estimate, seen).square().sum().backward(), 9) / pair
    return [
        ["`DataConsistency` on 16 x 256 x 256, in FFT pairs of that batch", f"{forward:.1f}"],
        ["the same with the backward pass", f"{both:.1f}"],
    ]


def _training_memory(device: str) -> list[list[str]]:
    short, long = (in_fresh_process(_added_peak, device, steps) for steps in (20, 200))
    name = 'MB added by training through `Deblur(prior="tv")` on 4 images, 20 and 200 iterations'
    return [[name, f"{short:.0f} and {long:.0f}: {long / short:.2f}x"]]


def _added_peak(device: str, iterations: int) -> float:
    kernel = shake_kernel()
    seen = photographed(grey("camera")[None], kernel, 0.01)[0].repeat(4, 1, 1, 1).to(device)
    layer = fej.Deblur(torch.nn.Parameter(kernel), prior="tv", iterations=iterations).to(device)
    layer(seen[:1, :, :32, :32]).sum().backward()  # loads the code, which is not what is measured
    before = peak_megabytes()
    layer(seen).square().sum().backward()
    return torch.cuda.max_memory_allocated() / 1e6 if seen.is_cuda else peak_megabytes() - before


@torch.no_grad()
def _unchecked(device: str) -> str:
    kernel, box = shake_kernel(), fej.Box(0, 1)
    seen, truth = photographed(grey("camera"), kernel, 0.01)
    wrapped = fej.Blur(kernel)(truth) + 0.01 * torch.randn_like(truth)
    seen, wrapped = (each.repeat(4, 1, 1, 1).to(device) for each in (seen, wrapped))
    consistency = partial(fej.DataConsistency, fej.Blur(kernel), 0.01)
    cases = {
        "`Deblur`": (partial(fej.Deblur, kernel), [seen]),
        "`DataConsistency`": (consistency, [wrapped, wrapped]),
        "`DataConsistency` with a `Box`": (partial(consistency, constraints=[box]), [wrapped] * 2),
    }
    rows = []
    for name, (make, inputs) in cases.items():
        jobs = [partial(make(check=check).to(device), *inputs) for check in (True, False)]
        scores = [f"{psnr(job()[0], truth):.2f}" for job in jobs]
        rows.append([name, *scores, f"{seconds(jobs[1]) / seconds(jobs[0]):.2f}"])
    header = ["layer", "PSNR (dB)", "with `check=False`", "its time, over the checked layer's"]
    return table("Without checks, on 4 images of 240 x 240", header, rows)
