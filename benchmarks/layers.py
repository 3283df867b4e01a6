"""The layers: time, training memory and waits for the device."""

from unittest import mock

import torch

import torchfej as fej
from benchmarks.measuring import fft_pair, in_fresh_process, peak_megabytes, seconds, table
from benchmarks.problems import ImageProblem, grey, photographed, shake_kernel
from torchfej.engine import loop


def report(device: str) -> str:
    rows = [*_data_consistency(device), *_training_memory(device), *_host_reads(device)]
    return table("Layers", ["quantity", "value"], rows)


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


def _host_reads(device: str) -> list[list[str]]:
    problem = ImageProblem.feasible_cases(1)[0]
    sets, x0 = problem.sets(device), problem.truth.to(device) * 0
    counts = []
    for steps, every in ((100, 50), (1000, 500), (1000, 50)):
        with mock.patch.object(loop, "read_on_host", wraps=loop.read_on_host) as reads:
            fej.solve(sets, x0, method="extrapolated", max_iter=steps, check_every=every)
        counts.append(str(reads.call_count))
    name = "host reads in 100 steps with 3 checks, 1,000 with 3, and 1,000 with 21"
    return [[name, ", ".join(counts)]]
