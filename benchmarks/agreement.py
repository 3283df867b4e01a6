"""Each kind of call on a device, beside its result on the CPU."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import scipy.sparse
import torch
from torch import Tensor, nn
from torch.nn import functional as F

import torchfej as fej
from benchmarks.measuring import table
from benchmarks.problems import DATA, ImageProblem, SignalProblem, grey, photographed, shake_kernel

Calls = Iterator[tuple[str, Callable[[], Any]]]

_LENS, _LENS_3D = fej.gaussian_kernel(1.4), fej.gaussian_kernel(1.4, dims=3)


def report(device: str) -> str:
    rows = []
    with warnings.catch_warnings(action="ignore"):
        for family in (_deblurring, _unknown_blurs, _solving, _restoring, _layers):
            for (name, on_cpu), (_, on_device) in zip(family("cpu"), family(device), strict=True):
                rows.append([name, *_compared(on_cpu, on_device)])
    header = ["call", "difference, over the result's norm", "status on the CPU, and on the device"]
    return table("The device beside the CPU", header, rows)


def _compared(*calls: Callable[[], Any]) -> tuple[str, str]:
    try:
        results = [call() for call in calls]
    except (RuntimeError, ValueError, TypeError) as error:
        return "FAILED", str(error).partition("\n")[0].replace("|", r"\|")
    expected, found = (getattr(each, "x", each).detach().cpu().cdouble() for each in results)
    statuses = [each.status[0].name.lower() for each in results if hasattr(each, "status")]
    return f"{(found - expected).norm() / expected.norm():.0e}", ", ".join(statuses)


def _patch(side: int = 64) -> Tensor:
    return grey("camera")[None, :, 40 : 40 + side, 90 : 90 + side]


def _noisy(samples: Tensor, level: float) -> Tensor:
    return samples + level * torch.randn(samples.shape, generator=torch.Generator().manual_seed(0))


def _counted(kernel: Tensor, sides: tuple[int, ...], share: float, peak: float) -> Tensor:
    """Points of light on a faint sky."""
    generator = torch.Generator().manual_seed(0)
    points = peak * (torch.rand(1, 1, *sides, generator=generator) < share)
    return torch.poisson(fej.Blur(kernel)(points).relu() + 30, generator)


def _deblurring(device: str) -> Calls:
    seen = photographed(_patch(76), _LENS, 0.01)[0].to(device)
    photo = photographed(fej.read_image(DATA / "chelsea.png"), shake_kernel(), 0.01)[0].to(device)
    counts = _counted(_LENS, (64, 64), 0.01, 5e3).to(device)
    stack = _counted(_LENS_3D, (14, 40, 40), 0.005, 5e3).to(device)
    lenses = torch.stack([_LENS, _LENS.square()] * 2).unflatten(0, (2, 2))
    dyes = torch.cat([counts, counts.flip(-1) / 9, counts.mT], 1)

    def smoothing(image: Tensor, sigma: Tensor) -> Tensor:
        return (image + F.avg_pool2d(F.pad(image, (1, 1, 1, 1), "replicate"), 3, 1)) / 2

    def on_a_side_stream() -> Tensor:
        if not seen.is_cuda:
            return fej.deblur(seen, _LENS).x
        torch.cuda.synchronize()
        with torch.cuda.stream(torch.cuda.Stream(seen.device)):
            return fej.deblur(seen, _LENS).x.cpu()

    for prior in ("learned", "large", "tv"):
        yield f"deblur, prior={prior}", lambda prior=prior: fej.deblur(seen, _LENS, prior=prior)
    yield "deblur, a denoiser of one's own", lambda: fej.deblur(seen, _LENS, prior=smoothing)
    for dtype in (torch.float16, torch.float64):
        yield f"deblur, {dtype}", lambda dtype=dtype: fej.deblur(seen.to(dtype), _LENS)
    yield "deblur, uint8", lambda: fej.deblur((255 * photo).round().byte(), shake_kernel())
    yield "deblur, sRGB", lambda: fej.deblur(photo, shake_kernel(), light="srgb")
    yield "deblur, a region", lambda: fej.deblur(photo, shake_kernel(), region=(20, 30, 70, 50))
    yield "deblur, a mask", lambda: fej.deblur(seen, _LENS, mask=_noisy(0 * seen.cpu(), 1) > 0)
    yield "deblur, a varying blur", lambda: fej.deblur(seen, fej.VaryingBlur(lenses))
    yield "deblur, counts", lambda: fej.deblur(counts, _LENS)
    yield "deblur, dyes", lambda: fej.deblur(dyes, _LENS)
    yield "deblur, a stack", lambda: fej.deblur(stack, _LENS_3D)
    yield "deblur, to a resolution", lambda: fej.deblur(stack, _LENS_3D, resolution=2)
    yield "deblur, on a side stream", on_a_side_stream


def _unknown_blurs(device: str) -> Calls:
    scenes = {
        "shake": photographed(fej.read_image(DATA / "chelsea.png"), shake_kernel(), 0.01)[0],
        "defocus": photographed(grey("camera"), fej.disk_kernel(4), 0.01)[0],
        "a sharp image": grey("camera"),
        "stars": _counted(_LENS, (256, 256), 0.001, 3e4),
    }
    for name, seen in scenes.items():
        yield f"no kernel, {name}", lambda seen=seen: fej.deblur(seen.to(device))
    soft = photographed(grey("camera"), _LENS, 0.01)[0].to(device)
    yield "refine", lambda: fej.deblur(soft, fej.gaussian_kernel(1.7), refine=True)


def _on(device: str, *sets: fej.ConvexSet) -> list[fej.ConvexSet]:
    return [each.to(device) for each in sets]


def _blurred(device: str) -> tuple[Tensor, list[fej.ConvexSet]]:
    blur = fej.Blur(_LENS, "reflect")
    seen = _noisy(blur(_patch()), 0.01)
    ball = fej.ResidualBall(blur, seen, fej.noise_radius(seen.numel(), sigma=0.011))
    return seen.to(device), _on(device, ball, fej.Box(0, 1))


def _solving(device: str) -> Calls:
    papers = {"image": (ImageProblem.simulate(255 * _patch(), 0), 2)}
    for name, (problem, block) in (papers | {"signal": (SignalProblem.simulate(0), 64)}).items():
        given = problem.sets(device), torch.zeros_like(problem.truth, device=device)
        settings = {"method": "extrapolated", "block_size": block, "max_iter": 300}
        yield f"the paper's {name}", lambda given=given: fej.solve(*given)
        yield "the same by its method", lambda a=given, b=settings: fej.solve(*a, **b)

    seen, sets = _blurred(device)
    balls = _on(device, fej.TotalVariationBall(200.0), fej.L1Ball(3000.0))
    yield "solve, norm balls", lambda: fej.solve(sets + balls, seen, max_iter=50)
    yield "project", lambda: fej.project(sets, seen)
    yield "minimize", lambda: fej.minimize("tv", sets, seen)

    truth, blank = _patch(24), torch.zeros(1, 1, 24, 24, device=device)
    matrix = (_noisy(torch.zeros(120, truth.numel()), 1) > 1.7).float()
    sums, box = matrix @ truth.flatten(), fej.Box(0, 1)
    forms = {"dense": matrix, "sparse": matrix.to_sparse(), "SciPy": scipy.sparse.csr_array(matrix)}
    for name, form in forms.items():
        scan = _on(device, fej.ResidualBall(form, sums, 0.5), box)
        yield f"solve, a {name} matrix", lambda scan=scan: fej.solve(scan, blank)
    rows = _on(device, fej.Slabs(matrix.to_sparse(), sums, 0.1))
    drawn = {"method": "extrapolated", "block_size": 16, "max_iter": 200}
    yield "solve, drawn rows", lambda: fej.solve(rows, blank, **drawn)
    clash = _on(device, fej.Slabs(matrix, _noisy(sums, 8), 0.1))
    yield "compromise", lambda: fej.compromise(clash, blank, hard=_on(device, box))


def _restoring(device: str) -> Calls:
    truth, shrink = _patch(), fej.Downsample(2) @ fej.Blur(_LENS)
    counts, blank = _counted(_LENS, (64, 64), 0.01, 5e3), torch.zeros_like(truth, device=device)
    sets = {
        "gaps": fej.KnownPixels(truth, _noisy(0 * truth, 1) > 0),
        "enlarging": fej.ResidualBall(shrink, _noisy(shrink(truth), 0.01), 0.35),
        "counts": fej.PhotonCounts(fej.Blur(_LENS), counts),
    }
    for name, known in sets.items():
        yield f"restore, {name}", lambda known=known: fej.restore(_on(device, known), blank)

    def half_of_the_rows(image: Tensor) -> Tensor:
        return torch.fft.fft2(image, norm="ortho")[..., ::2, :]

    scan = fej.ResidualBall(half_of_the_rows, half_of_the_rows(torch.polar(truth, truth)), 0.3)
    yield "restore, a complex scan", lambda: fej.restore(_on(device, scan), blank + 0j)


def _layers(device: str) -> Calls:
    seen, sets = _blurred(device)

    def gradient(layer: nn.Module, *others: Tensor) -> Tensor:
        image = seen.clone().requires_grad_()
        return torch.autograd.grad(layer.to(device)(image, *others).square().sum(), image)[0]

    def under_autocast() -> Tensor:
        with torch.autocast(seen.device.type):
            return fej.Deblur(_LENS).to(device)(seen)

    consistency = fej.DataConsistency(fej.Blur(_LENS, "reflect"), noise=0.01, max_iter=10)
    yield "gradient of Deblur", lambda: gradient(fej.Deblur(_LENS))
    yield "the same unchecked", lambda: gradient(fej.Deblur(_LENS, noise=0.01, check=False))
    yield "gradient of DataConsistency", lambda: gradient(consistency, seen.flip(-1))
    yield "gradient of Constrain", lambda: gradient(fej.Constrain(sets, max_iter=10))
    yield "Deblur under autocast", under_autocast
