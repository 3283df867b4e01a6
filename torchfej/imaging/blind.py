"""Estimating the blur of each photograph from itself, and deblurring with that."""

import math
import warnings
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.core.tensors import is_true, require, without_autocast, working_dtype
from torchfej.engine.result import Status
from torchfej.estimates.blind.candidate import Candidate, Kind
from torchfej.estimates.blind.identify import Identification, Verdict, identify
from torchfej.estimates.colour import shares_edges
from torchfej.estimates.reading import Reading
from torchfej.estimates.sensor import Light, Stated
from torchfej.imaging.arguments import as_batch, as_float, stated_sensor
from torchfej.imaging.certificate import moved_into
from torchfej.imaging.findings import BestKernel, Finding, Kept, KernelFound, Misfit, Remark
from torchfej.imaging.kernels import require_flat
from torchfej.imaging.light import are_srgb, likely_light
from torchfej.imaging.options import Options
from torchfej.imaging.pipeline import restored
from torchfej.imaging.result import DeblurResult, joined, with_findings
from torchfej.imaging.screening import Screened
from torchfej.operators.blur import Blur
from torchfej.operators.kernel_geometry import stacked
from torchfej.operators.varying import VaryingBlur
from torchfej.sets.box import Box

_REFUTING = 2.0  # times the noise


def estimate_kernel(image: Tensor, *, light: Light = "auto", dims: int | None = None) -> Tensor:
    """The kernel of camera shake of up to 150 pixels, or of defocus. No size is needed.

    A sharp image gets a single pixel. So does one whose blur cannot be identified, with a warning.
    To restore an image, call `deblur` without a kernel: it also allows for the estimate's error,
    and spares the parts that are sharp.

    Args:
        image: ``(H, W)`` or ``(..., C, H, W)``, as for `deblur`.
        light: As for `deblur`.
        dims: 2 if the image has over four channels, and would be taken for a stack.

    Returns:
        ``(h, w)`` for one image, and ``(B, 1, h, w)`` for a batch. Each kernel has odd sides, is
        not negative, sums to one, and has its centre of mass in the middle pixel.

    Raises:
        ValueError: If the image is a stack.

    Example:
        >>> import torch
        >>> square = torch.nn.functional.pad(torch.ones(24, 24), (20, 20, 20, 20))
        >>> estimate_kernel(square)
        tensor([[1.]])
    """
    image = as_float(image)
    require_flat(image, dims)
    batch = as_batch(image, 2).to(working_dtype(image))
    stated = stated_sensor(batch, light, None, None, None, None, None)
    if len(batch) == 0:
        return batch.new_ones(0, 1, 1, 1)
    with without_autocast(batch.device):
        found = [_identified(Screened.of(each, None), stated, None) for each in batch.split(1)]
    if lost := [row for row, each in enumerate(found) if each.verdict is Verdict.UNIDENTIFIED]:
        which = "the image" if image.ndim < 4 else f"images {lost}"
        message = (
            f"estimate_kernel: the blur of {which} was not identified, so it is taken as none."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    kernels = stacked([_kernel_of(each, batch) for each in found])
    return kernels if image.ndim > 3 else kernels[0, 0]


def deblur_blind(
    batch: Tensor, observed: Tensor, options: Options, guesses: Tensor | None, is_series: bool
) -> DeblurResult:
    """The result and its kernels.

    ``observed`` is the batch with NaN where it is masked. ``guesses`` are one for all images, or
    one for each.
    """
    require(
        guesses is None or guesses.shape[1] == 1,
        "refine fits one kernel to all channels, but each was given its own. Give one for all.",
    )
    shared = None
    if is_series and len(observed) > 1:
        guess = None if guesses is None else guesses[:1]
        stated = options.for_images([0], batch).stated
        typical = _identified(_typical(observed), stated, guess, options.colour)
        # A lens stays, and so does the verdict on it. A hand moves anew in each frame.
        blur = _used(typical)
        shared = None if blur and blur.kind.is_motion else typical._replace(holds=None)
    results, identified = [], []
    for row, image in enumerate(observed.split(1)):
        own = options.for_images(slice(row, row + 1), batch, row)
        screened = Screened.of(batch[row, None], None, image)
        guess = None if guesses is None else guesses[None, row % len(guesses)]
        found = shared or _identified(screened, own.stated, guess, own.colour)
        own = replace(own, stated=own.stated._replace(light=found.light))
        result = None
        if blur := _used(found):
            result = _deblurred(own, screened, found, is_refined=guess is not None)
            is_free = guess is None and not own.constraints and own.stated.noise is None
            if shared is None and is_free and _is_refuted(blur, result):
                found, result = found._replace(verdict=Verdict.UNIDENTIFIED), None
        identified.append(found)
        results.append(result or _unchanged(own, screened, found))
        if shared is not None:
            results[-1] = replace(
                results[-1], findings=((*results[-1].findings[0], Remark.SHARED),)
            )
    kernels = stacked([_kernel_of(each, observed) for each in identified])
    varying = tuple(_varying(each) for each in identified)
    return replace(
        joined([([row], each) for row, each in enumerate(results)]), kernel=kernels, varying=varying
    )


def _is_refuted(blur: Candidate, result: DeblurResult) -> bool:
    """Whether no image comes near the data through it. Points of light seldom fit within noise."""
    if blur.kind in (Kind.STARS, Kind.FIELD, Kind.LAMPS) or result.status[0] is Status.FEASIBLE:
        return False
    return any(isinstance(each, Misfit) and each.misfit > _REFUTING for each in result.findings[0])


def _typical(frames: Tensor) -> Screened:
    """The frame whose contrast is the median, which a series' ends or a flash would not be."""
    contrasts = frames.detach().nan_to_num(0, 0, 0).flatten(1).std(1)
    return Screened.of(frames[None, int(contrasts.argsort()[len(frames) // 2])], None)


def _used(found: Identification) -> Candidate | None:
    return found.blur if found.verdict is Verdict.IDENTIFIED else None


def _kernel_of(found: Identification, like: Tensor) -> Tensor:
    return blur.kernel[0] if (blur := _used(found)) else like.new_ones(1, 1, 1)


def _varying(found: Identification) -> VaryingBlur | None:
    blur = _used(found)
    return None if blur is None or blur.grid is None else VaryingBlur(blur.grid)


def _identified(
    screened: Screened, stated: Stated, guess: Tensor | None, colour: bool | None = None
) -> Identification:
    seen = replace(screened.observation, pixels=screened.observation.pixels.detach())
    light = stated.light if seen.pixels.is_meta else likely_light(seen, stated)
    if stated.light == "auto" and seen.pixels.shape[1] == 3:  # dyes are no sRGB
        if colour is None and light == "auto":
            colour = is_true(shares_edges(seen.pixels))
        light = "linear" if colour is False else light

    def is_srgb(kernel: Tensor) -> bool:
        return are_srgb(Reading.of(seen, kernel, stated))[0]

    return identify(seen, stated._replace(light=light), guess, is_srgb)


def _deblurred(
    options: Options, screened: Screened, found: Identification, is_refined: bool
) -> DeblurResult:
    assert found.blur is not None
    blur = _varying(found) or Blur(found.blur.kernel)
    height, width = blur.kernel.shape[2:]
    findings: list[Finding] = [KernelFound(width, height, is_refined, str(found.blur))]
    findings += [Remark.HALOS] * found.has_halos
    holds = found.holds
    if holds is not None:
        findings.append(Kept(1 - float(holds.mean())))
        holds = F.interpolate(holds, screened.given.shape[2:], mode="bilinear")
        holds = holds.masked_fill(holds > 0.999, 1)  # but for rounding
    screened = screened.again(blur._sharpest)._replace(holds=holds)
    return with_findings(restored(screened, blur, options, found.error), *findings)


def _unchanged(options: Options, screened: Screened, found: Identification) -> DeblurResult:
    """With no blur there is no measurement. Only a given range or constraint changes the image."""
    image = screened.given
    reading = Reading.of(screened.observation, image.new_ones(1, 1, 1, 1), options.stated)
    ((_, estimates),) = reading.estimates([found.light == "srgb"])
    box = Box(*options.stated.value_range or (-math.inf, math.inf))
    sets = [*options.constraints, box]
    result = moved_into(sets, box(image.nan_to_num(0, 0, 0)), bool(options.constraints))
    if is_true(screened.observation.darkest.isinf()):
        result = replace(result, status=(Status.NOT_FINITE,))
    elif found.verdict is Verdict.UNIDENTIFIED:
        result = replace(result, status=(Status.UNIDENTIFIED,))
    if options.progress is not None:
        options.progress(1.0)
    remark = Remark.SHARP if found.verdict is Verdict.SHARP else Remark.UNIDENTIFIED
    best = [BestKernel(found.blur.kernel[0, 0], str(found.blur))] if found.blur else []
    zero = torch.zeros_like(estimates.low)
    x = box(result.x).where(image.isfinite(), image)
    return DeblurResult(
        **vars(replace(result, x=x[..., *options.region or ()])),
        noise=estimates.typical_noise,
        sensor=estimates.sensor,
        clipped=zero,
        misfit=zero,
        findings=((remark, *best),),
    )
