"""Deblurring from an image and its kernel alone: estimates, then sets, then `restore`.

The two halves of `restore` are called apart, since a large image is proposed in tiles but certified
as a whole.
"""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfej.engine.loop import empty_result
from torchfej.engine.result import Result, Status
from torchfej.engine.solve import certify, checked_sets
from torchfej.estimates.reading import read_sensor
from torchfej.estimates.sensor import Light, Sensor
from torchfej.estimates.summary import Estimates
from torchfej.imaging.arguments import (
    as_batch,
    as_float,
    as_tensor,
    require_fractions,
    spatial_dims,
    stated_sensor,
    unit_kernel,
)
from torchfej.imaging.certificate import (
    Evidence,
    certify_frame,
    certify_within,
    has_inner_pixels,
    worst_of,
)
from torchfej.imaging.notes import clipped_share, notes_on
from torchfej.imaging.proposal import Proposer, Reports
from torchfej.imaging.tiles import DEFAULT_TILE
from torchfej.operators.autograd import is_tracked
from torchfej.operators.tensors import flags_of, require, spread, without_autocast, working_dtype
from torchfej.priors.choice import Prior, choose_prior
from torchfej.sets.base import ConvexSet
from torchfej.sets.box import Box


@dataclass(frozen=True)
class DeblurResult(Result):
    """A `Result`, whose steps and history are those that certified the prior's proposal.

    Attributes:
        noise: ``(B,)``, the noise level of each image, as given or estimated. Where the noise grows
            with the light, it is that of a typical pixel.
        sensor: The model of the sensor that the prior and the certificate used.
        clipped: ``(B,)``, the share of the light that was above the result's range.
        notes: For each image, what was decided or changed, in words.
    """

    noise: Tensor
    sensor: Sensor | None = None
    clipped: Tensor | None = None
    notes: tuple[tuple[str, ...], ...] = ()


def deblur(
    image: Tensor,
    kernel: Tensor,
    *,
    noise: Tensor | float | None = None,
    prior: Prior | None = None,
    smoothness: float = 1.0,
    constraints: Iterable[ConvexSet] = (),
    value_range: tuple[float, float] | None = None,
    dims: int | None = None,
    iterations: int | None = None,
    tile: int | None = None,
    light: Light = "linear",
    gain: Tensor | float | None = None,
    offset: Tensor | float | None = None,
    read_noise: Tensor | float | None = None,
    progress: Callable[[float], object] | None = None,
) -> DeblurResult:
    """Undo a known blur. The result agrees with the image up to noise, or its status says why not.

    What is not given of the `Sensor` is estimated. Nothing is assumed beyond the border. Clipped
    pixels count as inequalities, and NaN, infinite, hot and dead ones as unobserved. The data may
    have any scale.

    Args:
        image: ``(H, W)`` or ``(..., C, H, W)``; with a 3-D kernel, ``(D, H, W)`` or
            ``(..., C, D, H, W)``. uint8 and uint16 are scaled to [0, 1] and give float32. A NumPy
            array is taken too, here and for the kernel; the result is a tensor.
        kernel: ``(h, w)`` or ``(d, h, w)``, centred at ``size // 2``; or one for each image and
            channel, as for `Blur`. It is normalised to sum to one.
        noise: The standard deviation of white noise, in the units of the result: one number, or
            one for each image. Without it, the noise may grow with the light, or be coloured.
        prior: ``"learned"``, the default for images; ``"tv"``, the default for stacks; a
            ``.safetensors`` file of weights that you trained; or a denoiser ``f(image, sigma)``,
            which gets a batch and a ``(B, 1, 1, 1)`` tensor in the units of the result.
        smoothness: 2 is smoother and 0.5 sharper. It scales the noise that the prior assumes.
        constraints: More sets for the result to lie in. They see it as ``(B, C, H, W)``.
        value_range: The result's range; brighter light is clipped, with a note. By default the
            lower end is 0 if the image is not negative, and then the upper end 1 if the image is
            not above it. Clipping to that default also warns.
        dims: 2 or 3, where the shapes do not tell. A stack of four slices or fewer needs it.
        iterations: Steps of total variation, which also starts the other priors.
        tile: The side of the overlapping tiles of a large image, 512 unless given.
        light: ``"linear"`` if the values are amounts of light. ``"srgb"`` for a photograph, which
            is decoded, deblurred and encoded again. ``"auto"`` decides from the image.
        gain: The image's units for each detected photon, if known. Like the next two it is one
            number or one for each image, after integers are scaled, and not for use with ``noise``.
        offset: The value without light. It stays in the result.
        read_noise: The standard deviation without light.
        progress: Called after each tile with the share of the work that is done.

    Raises:
        ValueError: If the kernel sums to zero or is not finite, or if shapes or devices do not
            match.

    Example:
        >>> import torchfej as fej
        >>> square = torch.nn.functional.pad(torch.full((8, 8), 0.5), (12, 12, 12, 12), value=0.2)
        >>> kernel = fej.motion_kernel(7)
        >>> result = deblur(fej.Blur(kernel)(square), kernel)
        >>> bool(result.converged), bool((result.x - square).abs().mean() < 0.002)
        (True, True)
    """
    image, kernel = as_tensor(image, "image"), as_tensor(kernel, "kernel")
    was_scaled, image = not image.is_floating_point(), as_float(image)
    if image.numel() == 0 and kernel.ndim > 2 and len(kernel) == 0:  # a kernel for each of none
        kernel = kernel.new_ones(1, *kernel.shape[1:])
    dims = spatial_dims(image, kernel, dims)
    batch = as_batch(image, dims).to(working_dtype(image))
    propose = choose_prior(prior, dims, iterations, is_blur=True)
    constraints = checked_sets(constraints, allow_none=True)
    require(0 < smoothness < math.inf, f"smoothness must be a positive number, got {smoothness}.")
    require(tile is None or tile >= 1, f"tile must be a positive number of pixels, got {tile}.")
    kernel = unit_kernel(kernel, batch)
    stated = stated_sensor(batch, light, noise, gain, offset, read_noise, value_range)
    if was_scaled:
        require_fractions(stated)
    if len(batch) == 0:
        return _nothing(image, batch)

    levels = [value for value in stated if isinstance(value, Tensor)]
    needs_graph = callable(prior) or is_tracked(batch, kernel, *levels)
    proposer = Proposer(propose, smoothness, tile or DEFAULT_TILE, needs_graph, progress)
    on_canvas = not has_inner_pixels(batch, kernel) or (dims == 3 and not constraints)
    with without_autocast(batch.device):
        with torch.set_grad_enabled(needs_graph and torch.is_grad_enabled()):
            estimates = read_sensor(batch, kernel, stated)
            if image.dtype == torch.float16:  # sharpening overshoots, and must not overflow
                estimates = estimates.within(torch.finfo(image.dtype).max)
            proposal, reports = proposer(estimates, kernel, certifies=on_canvas)
        clipped = clipped_share(proposal, estimates)
        result = _certified(proposal, reports, estimates, kernel, constraints, smoothness)
    notes = notes_on(estimates, clipped)
    if value_range is None:
        _warn_of_clipping(notes)
    return DeblurResult(
        **vars(replace(result, x=result.x.to(image.dtype).reshape(image.shape))),
        noise=estimates.noise,
        sensor=estimates.sensor,
        clipped=clipped,
        notes=notes,
    )


def _certified(
    proposal: Tensor,
    reports: Reports,
    estimates: Estimates,
    kernel: Tensor,
    constraints: list[ConvexSet],
    smoothness: float,
) -> Result:
    """The report, with the image as stored values. ``reports`` are those on tiles, if any."""
    noise, seen = estimates.tolerated_noise * max(1, smoothness), estimates.observation
    evidence = Evidence(seen, kernel, noise, estimates.origin, estimates.low, estimates.high)
    # Constraints are on stored values, in which the ball is convex only without a curve.
    is_joint = not reports and "srgb" not in estimates.sensor.light
    if reports:
        ends = (spread(end, proposal) for end in (estimates.low, estimates.high))
        clip = Tensor.clamp if proposal.requires_grad else Tensor.clamp_  # spares a stack its copy
        result = worst_of(reports, clip(proposal, *ends))
        result = replace(result, status=_marked(result.status, flags_of(seen.darkest.isinf())))
    else:
        result = certify_frame(proposal, evidence, constraints if is_joint else [])
    x = estimates.stored(result.x)
    if is_joint or not constraints:
        return replace(result, x=x)
    box = Box(*(spread(estimates.stored(end), x) for end in (estimates.low, estimates.high)))
    steps = [result, certify_within(x, box, constraints)]
    if not reports:  # the constraints may have led out of the ball
        light = estimates.light(steps[1].x).detach()
        steps.append(certify([evidence.ball(proposal)], light, is_proposal=True, stall_after=0))
    return worst_of([(slice(0, len(x)), step) for step in steps], steps[1].x)


def _marked(statuses: tuple[Status, ...], is_void: list[bool]) -> tuple[Status, ...]:
    pairs = zip(statuses, is_void, strict=True)
    return tuple(Status.NOT_FINITE if void else status for status, void in pairs)


def _warn_of_clipping(notes: tuple[tuple[str, ...], ...]) -> None:
    if note := next((note for own in notes for note in own if "clipped" in note), None):
        message = f"deblur: {note}, taken to be [0, 1]. To keep it, pass value_range=(0, math.inf)."
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def _nothing(image: Tensor, batch: Tensor) -> DeblurResult:
    none = batch.new_zeros(0)
    sensor = Sensor((), none, none, none, none, none.long())
    return DeblurResult(**vars(empty_result(image)), noise=none, sensor=sensor, clipped=none)
