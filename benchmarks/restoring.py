"""`restore` beside deepinv's plug-and-play with the same denoiser, and biharmonic inpainting."""

from collections.abc import Callable
from functools import partial
from unittest import mock

import deepinv
import torch
from skimage.restoration import inpaint_biharmonic
from torch import Tensor

import torchfej as fej
from benchmarks.measuring import psnr, table, timed
from benchmarks.restoring_problems import Case, cases
from torchfej.priors.fidelity import Fidelity, Knowledge
from torchfej.priors.learned import network_for
from torchfej.priors.problem import regime_of
from torchfej.priors.start import contrast_for, first_estimate

_CONJUGATE_GRADIENT_STEPS = (3, 10, 30)


@torch.no_grad()
def report(device: str) -> str:
    rows = []
    for case in cases():
        sets = [known.to(device) for known in (*case.sets, fej.Box(0, 1))]
        zeros = torch.zeros_like(case.truth, device=device)
        jobs = {
            "torchfej": partial(_restored, sets, zeros, "learned"),
            "torchfej, network in float32": partial(_in_float32, sets, zeros),
            'torchfej, prior="tv"': partial(_restored, sets, zeros, "tv"),
            "deepinv HQS": _deepinv(case, zeros),
        }
        if isinstance(case.sets[0], fej.KnownPixels):
            jobs["scikit-image biharmonic"] = partial(_biharmonic, case.sets[0])
        for solver, job in jobs.items():
            x = job().to(device)
            is_inside = max(float(known.violation(x)) for known in sets) < 1e-5
            taken, pairs = timed(job, device, 3, beside_peers=True)
            figures = f"{psnr(x, case.truth):.2f}", f"{taken:.2f}", f"{pairs:,.0f}"
            rows.append([case.name, solver, *figures, "yes" if is_inside else "no"])
    header = ["problem", "solver", "PSNR (dB)", "seconds", "FFT pairs", "in the sets"]
    return table("Restoring from sets, from a start of zeros", header, rows)


def _restored(sets: list[fej.ConvexSet], zeros: Tensor, prior: str) -> Tensor:
    return fej.restore(sets, zeros, prior=prior).x


def _in_float32(sets: list[fej.ConvexSet], zeros: Tensor) -> Tensor:
    with mock.patch("torchfej.priors.learned.has_fast_bfloat16", return_value=False):
        return _restored(sets, zeros, "learned")


def _biharmonic(known: fej.KnownPixels) -> Tensor:
    values, mask = known.values[0].cpu(), known.mask.expand_as(known.values[0]).cpu()
    planes = [inpaint_biharmonic(v.numpy(), ~m.numpy()) for v, m in zip(values, mask, strict=True)]
    return torch.stack([torch.from_numpy(plane) for plane in planes])[None]


def _deepinv(case: Case, zeros: Tensor) -> Callable[[], Tensor]:
    """It is handed torchfej's network, levels and first estimate, and takes as many passes."""
    network, known = network_for("learned", zeros), Knowledge.of(case.sets, zeros, 2)
    start = first_estimate(known, zeros)[0]
    fidelity = Fidelity.of(known, start, contrast_for(known, start), regime_of(known))
    unit = fidelity.contrast
    # torchfej weighs all observations together as one, and deepinv each as one.
    scale = 1 / float(fidelity.weights[0].mean()) if fidelity.weights else 1.0

    def run(physics: deepinv.physics.Physics, observed: Tensor) -> Tensor:
        passes, estimates = list(network.schedule(fidelity, fidelity.start)), [start]
        # deepinv's step has one damping. This is ours at a sixth of a cycle a pixel.
        damping = network.settings(fidelity, network.rows(fidelity.regime), fidelity.gaps()).damping
        weights = (damping.even + damping.rough).flatten().tolist()

        def denoiser(x: Tensor, sigma: float) -> Tensor:
            clean = passes.pop(0).denoise(x / unit, (x - estimates.pop()) / unit) * unit
            estimates.append(clean.clamp(0, 1))
            return estimates[0]

        solver = deepinv.optim.HQS(
            deepinv.optim.L2(),
            deepinv.optim.PnP(denoiser),
            stepsize=[1 / (scale * weight) for weight in weights],
            sigma_denoiser=0.0,  # each pass knows its own
            max_iter=len(passes),
        )
        return solver(observed, physics, init=(start, start))

    jobs = [partial(run, *form) for form in _physics(case, zeros)]
    scores = [psnr(job(), case.truth) for job in jobs]
    return next(job for job, score in zip(jobs, scores, strict=True) if score > max(scores) - 0.1)


def _physics(case: Case, zeros: Tensor) -> list[tuple[deepinv.physics.Physics, Tensor]]:
    """deepinv's closed form where it has one, or else conjugate gradients, quickest first."""
    first, last = case.sets[0], case.sets[-1]
    if isinstance(first, fej.KnownPixels):
        mask = first.mask.expand_as(zeros[0]).float()
        return [(deepinv.physics.Inpainting(mask.shape, mask, device=zeros.device), first.values)]
    if isinstance(last, fej.KnownFrequencies) or first.observation.shape[-1] == 2:
        return [_diagonal_physics(case, zeros)]
    operators = [ball.operator for ball in case.sets]

    def adjoint(y: Tensor) -> Tensor:
        return sum(op.adjoint(part) for op, part in zip(operators, y.split(1, 1), strict=True))

    physics = partial(
        deepinv.physics.LinearPhysics,
        lambda x: torch.cat([operator(x) for operator in operators], 1),
        adjoint,
        solver="CG",
        implicit_backward_solver=False,
    )
    observed = torch.cat([ball.observation for ball in case.sets], 1)
    return [(physics(max_iter=steps), observed) for steps in _CONJUGATE_GRADIENT_STEPS]


def _diagonal_physics(case: Case, zeros: Tensor) -> tuple[deepinv.physics.Physics, Tensor]:
    """The same least squares as one gain for each frequency."""

    def spectrum(x: Tensor) -> Tensor:
        return torch.view_as_real(torch.fft.fft2(x, norm="ortho"))

    def image(pairs: Tensor) -> Tensor:
        return torch.fft.ifft2(torch.view_as_complex(pairs.contiguous()), norm="ortho").real

    known = Knowledge.of(case.sets, zeros, 2)
    pairs = list(zip(known.models, known.measurements, strict=True))
    half = sum(model.gain for model, _ in pairs).to(torch.complex64)
    gain = torch.fft.fft2(torch.fft.irfft2(half)).real.relu()[..., None]
    pulled = spectrum(sum(model.adjoint(data.lower) for model, data in pairs))
    for exact in known.others:
        is_known = spectrum(exact(zeros)).norm(dim=-1, keepdim=True) > 1e-5
        gain = gain + 100 * is_known
        pulled = pulled + 100 * is_known * spectrum(exact(zeros))
    physics = deepinv.physics.DecomposablePhysics(V_adjoint=spectrum, V=image, mask=gain.sqrt())
    return physics, pulled.where(gain > 1e-7, 0) / gain.sqrt().clamp_min(1e-12)
