"""The time of whole calls on a device, beside DPIR and bare Richardson-Lucy steps."""

import importlib.util
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

import torchfej as fej
from benchmarks.measuring import clock, seconds, table
from benchmarks.problems import DATA, ImageProblem, enlarged, grey, photographed, shake_kernel

Job = Callable[[], object]
Jobs = Iterator[tuple[str, Job]]

_NOISE, _STEPS = 0.01, 2000


def report(device: str) -> str:
    rows = []
    for family in (_batches, _large_images, _the_paper, _training):
        for name, job in family(device):
            rows.append([name, *_measured(job, device)])
    return table("Whole calls", ["work", "ms", "first call (s)", "peak GB"], rows)


def _measured(job: Job, device: str) -> tuple[str, str, str]:
    is_cuda = torch.device(device).type == "cuda"
    if is_cuda:
        torch.cuda.reset_peak_memory_stats(device)
    with torch.no_grad():
        first = seconds(job, 1, warm_up=False)
        start = clock()
        job()
        taken = seconds(job, 9 if clock() - start < 0.2 else 1, warm_up=False)
    peak = f"{torch.cuda.max_memory_allocated(device) / 1e9:.1f}" if is_cuda else ""
    return f"{1e3 * taken:.1f}", f"{first:.1f}", peak


def patches(count: int, channels: int, device: str) -> Tensor:
    """Blurred 256 x 256 images, each from its own place in one of three photographs."""
    names, kernel = ("chelsea", "coffee", "astronaut"), shake_kernel()
    scenes = [enlarged(fej.read_image(DATA / f"{name}.png"), 800, 800) for name in names]
    corners = [(scenes[n % 3], 37 * n % 500, 91 * n % 500) for n in range(count)]
    sharp = torch.stack([each[:, y : y + 272, x : x + 272] for each, y, x in corners])
    sharp = sharp.mean(1, keepdim=True) if channels == 1 else sharp
    return photographed(sharp, kernel, _NOISE)[0].to(device)


def _batches(device: str) -> Jobs:
    kernel = shake_kernel().to(device)
    one, colour = patches(1, 1, device), patches(64, 3, device)
    layer = fej.Deblur(kernel, noise=_NOISE, check=False).to(device)
    yield "one grey image", partial(fej.deblur, one, kernel)
    yield "the same, noise given", partial(fej.deblur, one, kernel, noise=_NOISE)
    if one.is_cuda:
        yield "the same, an unchecked layer in a CUDA graph", _captured(partial(layer, one))
    yield from _dpir(one, kernel)
    yield "64 colour images, noise given", partial(fej.deblur, colour, kernel, noise=_NOISE)
    yield "the same, noise estimated", partial(fej.deblur, colour, kernel)
    yield "the same, `large`", partial(fej.deblur, colour, kernel, noise=_NOISE, prior="large")
    yield "the same, an unchecked layer", partial(layer, colour)
    yield "the same, compiled", partial(torch.compile(layer, fullgraph=True), colour)
    yield from _dpir(colour, kernel)
    many = patches(256, 1, device)
    yield "256 grey images, noise given", partial(fej.deblur, many, kernel, noise=_NOISE)


def _captured(job: Job) -> Job:
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    torch.cuda.synchronize()
    with torch.no_grad():
        with torch.cuda.stream(stream):
            job()  # plans the FFTs
        with torch.cuda.graph(graph, stream=stream):
            job()
    return graph.replay


def _dpir(seen: Tensor, kernel: Tensor) -> Jobs:
    """With random weights, which take as long as trained ones."""
    if importlib.util.find_spec("deepinv") is None:
        return
    import deepinv

    channels, device = seen.shape[1], seen.device
    drunet = deepinv.models.DRUNet(channels, channels, pretrained=None, device=device).eval()
    physics = deepinv.physics.BlurFFT(seen.shape[1:], kernel[None, None], device=device)

    class InBfloat16(torch.nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.network = drunet.to(memory_format=torch.channels_last)

        def forward(self, image: Tensor, sigma: float) -> Tensor:
            with torch.autocast(device.type, torch.bfloat16):
                return self.network(image.to(memory_format=torch.channels_last), sigma).float()

    for name, make in {"float32": lambda: drunet, "bfloat16": InBfloat16}.items():
        solver = deepinv.optim.DPIR(_NOISE, denoiser=make(), device=device)
        yield f"the same by deepinv's DPIR, in {name}", partial(solver, seen, physics)


def _large_images(device: str) -> Jobs:
    kernel, generator = shake_kernel(), torch.Generator().manual_seed(0)
    sharp = enlarged(fej.read_image(DATA / "chelsea.png"), 3016, 4016)
    photo = photographed(sharp, kernel, _NOISE)[0].to(device)
    yield "a photograph of 12 megapixels", partial(fej.deblur, photo, kernel, light="srgb")
    yield "one megapixel of it, with no kernel", partial(fej.deblur, photo[:, :1024, :1024])

    lens, sides = fej.gaussian_kernel(2.0, dims=3).to(device), (64, 512, 512)
    beads = 2000.0 * (torch.rand(1, 1, *sides, generator=generator) < 0.005).to(device)
    stack = torch.poisson(fej.Blur(lens)(beads).relu() + 10)
    transfer = torch.fft.rfftn(lens, sides)

    def filtered(image: Tensor, gain: Tensor) -> Tensor:
        return torch.fft.irfftn(torch.fft.rfftn(image, sides) * gain, sides)

    def richardson_lucy() -> Tensor:
        estimate = stack
        for _ in range(30):
            estimate = estimate * filtered(stack / filtered(estimate, transfer), transfer.conj())
        return estimate

    yield "a stack of 64 x 512 x 512", partial(fej.deblur, stack, lens)
    yield "30 bare Richardson-Lucy steps on it", richardson_lucy


def _the_paper(device: str) -> Jobs:
    case = ImageProblem.simulate(255 * grey("camera")[None], 0)
    one, many = (
        partial(fej.solve, each.sets(device), torch.zeros_like(each.truth, device=device))
        for each in (case, ImageProblem.batch([case] * 256))
    )
    yield "the paper's image", one
    yield "256 of them", many
    steps = partial(one, method="extrapolated", block_size=2, max_iter=_STEPS)
    yield f"{_STEPS:,} steps of the paper's method on one", steps


def _training(device: str) -> Jobs:
    kernel, seen = shake_kernel(), patches(32, 3, device)

    @torch.enable_grad()
    def both_ways(layer: torch.nn.Module, image: Tensor, *others: Tensor) -> None:
        layer(image.clone().requires_grad_(), *others).square().sum().backward()

    consistency = fej.DataConsistency(fej.Blur(kernel), _NOISE).to(device)
    name = "`DataConsistency`, forward and backward on 32 colour images"
    yield name, partial(both_ways, consistency, seen.flip(-1), seen)
    deblur = fej.Deblur(kernel, noise=_NOISE).to(device)
    yield "`Deblur`, likewise", partial(both_ways, deblur, seen)
