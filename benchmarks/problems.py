"""The paper's two experiments, and checks of a solution that do not use the sets."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchfej as fej

DATA = Path(__file__).parents[1] / "data"
PHOTOGRAPHS = ("camera", "chelsea", "coffee", "astronaut", "clock_motion")


def grey(name: str) -> Tensor:
    """(1, 256, 256) in [0, 1]."""
    return fej.read_image(DATA / f"{name}.png").mean(0, keepdim=True)


def numpy_transfer(kernel: Tensor, shape: tuple[int, ...]) -> np.ndarray:
    padded = np.zeros(shape)
    padded[tuple(slice(size) for size in kernel.shape)] = kernel.double().cpu().numpy()
    shifts = [-(size // 2) for size in kernel.shape]
    return np.fft.fftn(np.roll(padded, shifts, range(kernel.ndim)))


def _length(values: np.ndarray) -> float:
    """Not by BLAS, whose threads would go on spinning beside the solver that is being timed."""
    return float(np.sqrt((np.abs(values) ** 2).sum()))


@dataclass
class ImageProblem:
    """Four blurred, noisy observations, a box, and the low frequencies."""

    truth: Tensor
    observations: list[Tensor]
    kernel: Tensor
    radius: float
    mask: Tensor

    @classmethod
    def simulate(cls, truth: Tensor, seed: int) -> "ImageProblem":
        """``truth`` is (B, 1, n, n) in [0, 255]."""
        side = truth.shape[-1]
        kernel = fej.gaussian_kernel(side / 32)
        generator = torch.Generator().manual_seed(seed)
        blurred = fej.Blur(kernel)(truth)
        observations = [
            blurred + 5 * torch.rand(truth.shape, generator=generator) for _ in range(4)
        ]
        mask = torch.zeros(side, side, dtype=torch.bool)
        mask[: side // 8, : side // 8] = True
        return cls(truth, observations, kernel, fej.noise_radius(side**2, uniform=(0, 5)), mask)

    @classmethod
    def feasible_cases(cls, seeds_each: int) -> list["ImageProblem"]:
        """For each photograph, the first noise seeds that leave the truth inside the sets."""
        cases: list[ImageProblem] = []
        for index, name in enumerate(PHOTOGRAPHS):
            drawn = (cls.simulate(255 * grey(name)[None], 100 * index + s) for s in range(100))
            inside = (case for case in drawn if case.violation(case.truth) < 1e-6)
            cases += [next(inside) for _ in range(seeds_each)]
        return cases

    @classmethod
    def batch(cls, cases: list["ImageProblem"]) -> "ImageProblem":
        first = cases[0]
        views = zip(*(case.observations for case in cases), strict=True)
        truth, observations = torch.cat([c.truth for c in cases]), [torch.cat(v) for v in views]
        return cls(truth, observations, first.kernel, first.radius, first.mask)

    def sets(self, device: str = "cpu") -> list[fej.ConvexSet]:
        blur = fej.Blur(self.kernel)
        sets = [fej.ResidualBall(blur, seen, self.radius) for seen in self.observations]
        sets += [fej.Box(0, 255), fej.KnownFrequencies(torch.fft.fft2(self.truth), self.mask)]
        return [constraint.to(device) for constraint in sets]

    def violation(self, x: Tensor | np.ndarray) -> float:
        """The worst relative violation of one image, in float64 by numpy."""
        truth = self.truth.double().numpy()
        x = torch.as_tensor(x).double().cpu().numpy().reshape(truth.shape)
        spectrum = np.fft.fft2(x)
        blurred = np.fft.ifft2(spectrum * numpy_transfer(self.kernel, x.shape[-2:])).real
        balls = [_length(blurred - r.numpy()) / self.radius - 1 for r in self.observations]
        known = np.fft.fft2(truth) * self.mask.numpy()
        mismatch = _length(spectrum * self.mask.numpy() - known) / _length(known)
        return float(max(*balls, mismatch, -x.min() / 255, x.max() / 255 - 1))


@dataclass
class SignalProblem:
    """Twenty blurred observations of 1,024 samples, with bounded noise."""

    truth: Tensor
    observations: list[Tensor]
    kernels: list[Tensor]
    half_width: float = 0.15

    @classmethod
    def simulate(cls, seed: int) -> "SignalProblem":
        truth = torch.from_numpy(np.loadtxt(DATA / "signal.csv", dtype=np.float32))[None]
        generator = torch.Generator().manual_seed(seed)
        sigmas = 10 + 20 * torch.rand(20, generator=generator)
        kernels = [fej.gaussian_kernel(float(sigma), dims=1) for sigma in sigmas]
        noise = 0.3 * torch.rand(20, 1, 1024, generator=generator) - 0.15
        observations = [fej.Blur(k)(truth) + w for k, w in zip(kernels, noise, strict=True)]
        return cls(truth, observations, kernels)

    def sets(self, device: str = "cpu") -> list[fej.ConvexSet]:
        pairs = zip(self.kernels, self.observations, strict=True)
        return [fej.Slabs(fej.Blur(k), seen, self.half_width).to(device) for k, seen in pairs]

    def violation(self, x: Tensor | np.ndarray) -> float:
        """The worst slab's excess relative to its half-width, in float64 by numpy."""
        spectrum = np.fft.fft(torch.as_tensor(x).double().cpu().numpy().ravel())
        blurred = [np.fft.ifft(spectrum * numpy_transfer(k, (1024,))).real for k in self.kernels]
        residuals = np.stack(blurred) - torch.cat(self.observations).numpy()
        return float(max(0, np.abs(residuals).max() / self.half_width - 1))


def shake_kernel(side: int = 17) -> Tensor:
    """A curved stroke, like the trace of an unsteady hand."""
    time = torch.linspace(0, 1, 200)
    path = torch.stack([torch.sin(5 * time) * (1 - 0.5 * time), 2 * time**1.5 - 1]) * (side / 2 - 2)
    offsets = torch.arange(side)[:, None] - side // 2
    rows, columns = torch.exp(-2 * (offsets - path[:, None]) ** 2)
    return rows @ columns.T / (rows @ columns.T).sum()


def photographed(sharp: Tensor, kernel: Tensor, noise: float) -> tuple[Tensor, Tensor]:
    """Blur as a camera does, with no wrap-around, then noise and 8 bits. Also the framed truth."""
    blurred = fej.Blur(kernel, "valid")(sharp)
    blurred += noise * torch.randn(blurred.shape, generator=torch.Generator().manual_seed(0))
    top, left = (size // 2 for size in kernel.shape)
    truth = sharp[..., top : top + blurred.shape[-2], left : left + blurred.shape[-1]]
    return (blurred.clamp(0, 1) * 255).round() / 255, truth


def enlarged(image: Tensor, height: int, width: int) -> Tensor:
    """The image mirrored again and again, to any size."""
    for axis, size in ((-2, height), (-1, width)):
        places = torch.arange(size) % (2 * image.shape[axis])
        image = image.index_select(axis, places.minimum(2 * image.shape[axis] - 1 - places))
    return image
