"""Deblurring from an image and its kernel alone: estimates, then sets, then `restore`.

The two halves of `restore` are called apart, since a large image is proposed in tiles but certified
as a whole.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfej.engine.loop import empty_result
from torchfej.engine.result import Result
from torchfej.engine.solve import checked_sets
from torchfej.estimates.summary import Estimates
from torchfej.imaging.arguments import as_batch, as_float, noise_levels, spatial_dims, unit_kernel
from torchfej.imaging.canvas import Canvas
from torchfej.imaging.certificate import Evidence, certify_frame
from torchfej.imaging.highlights import restore_around_lamps
from torchfej.imaging.tiles import DEFAULT_TILE, in_tiles
from torchfej.operators.autograd import is_tracked, untracked_if
from torchfej.operators.tensors import require, spread, without_autocast, working_dtype
from torchfej.operators.transfers import reusing_transfers
from torchfej.priors.choice import Prior, Propose, choose_prior
from torchfej.sets.base import ConvexSet


@dataclass(frozen=True)
class DeblurResult(Result):
    """A `Result`, whose steps and history are those that certified the prior's proposal.

    Attributes:
        noise: ``(B,)``, the noise level of each image, as given or estimated.
    """

    noise: Tensor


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
) -> DeblurResult:
    """Undo a known blur. The result agrees with the image up to noise, or its status says why not.

    Nothing is assumed beyond the border. Clipped pixels count as inequalities, and NaN or
    infinite ones as unobserved. The data may have any scale.

    Args:
        image: ``(H, W)`` or ``(..., C, H, W)``; with a 3-D kernel, ``(D, H, W)`` or
            ``(..., C, D, H, W)``. uint8 and uint16 are scaled to [0, 1] and give float32.
        kernel: ``(h, w)`` or ``(d, h, w)``, centred at ``size // 2``; or one for each image and
            channel, as for `Blur`. It is normalised to sum to one.
        noise: The standard deviation, in the units of the result: one number, or one for each
            image. Estimated unless given.
        prior: ``"learned"``, the default for images; ``"tv"``, the default for stacks; a
            ``.safetensors`` file of weights that you trained; or a denoiser ``f(image, sigma)``,
            which gets a batch and a ``(B, 1, 1, 1)`` tensor in the units of the result.
        smoothness: 2 is smoother and 0.5 sharper. It scales the noise that the prior assumes.
        constraints: More sets for the result to lie in. They see it as ``(B, C, H, W)``.
        value_range: The result's range; brighter light is clipped. By default the lower end is 0
            if the image is not negative, and then the upper end 1 if the image is not above it.
        dims: 2 or 3, where the shapes do not tell. A stack of four slices or fewer needs it.
        iterations: Steps of total-variation splitting, which also starts the other priors.
        tile: The side of the overlapping tiles of a large image, 512 unless given.

    Raises:
        ValueError: If the kernel sums to zero, is not finite or is larger than the image, or if
            shapes or devices do not match.

    Example:
        >>> import torchfej as fej
        >>> square = torch.nn.functional.pad(torch.full((8, 8), 0.5), (12, 12, 12, 12), value=0.2)
        >>> kernel = fej.motion_kernel(7)
        >>> result = deblur(fej.Blur(kernel)(square), kernel)
        >>> bool(result.converged), bool((result.x - square).abs().mean() < 0.002)
        (True, True)
    """
    image = as_float(image)
    if image.numel() == 0 and kernel.ndim > 2 and len(kernel) == 0:  # a kernel for each of none
        kernel = kernel.new_ones(1, *kernel.shape[1:])
    dims = spatial_dims(image, kernel, dims)
    batch = as_batch(image, dims).to(working_dtype(image))
    propose = choose_prior(prior, dims, iterations, is_blur=True)
    constraints = checked_sets(constraints, allow_none=True)
    require(0 < smoothness < math.inf, f"smoothness must be a positive number, got {smoothness}.")
    require(tile is None or tile >= 1, f"tile must be a positive number of pixels, got {tile}.")
    kernel = unit_kernel(kernel, batch)
    given = None if noise is None else noise_levels(noise, batch)
    if len(batch) == 0:
        return DeblurResult(**vars(empty_result(image)), noise=batch.new_zeros(0))

    needs_graph = callable(prior) or is_tracked(batch, kernel, *([] if given is None else [given]))
    with without_autocast(batch.device):
        with torch.set_grad_enabled(needs_graph and torch.is_grad_enabled()):
            estimates = Estimates.of(batch, kernel, given, value_range)
            if image.dtype == torch.float16:  # sharpening overshoots, and must not overflow
                estimates = estimates.within(torch.finfo(image.dtype).max)
            proposal = propose_frame(
                estimates, kernel, propose, smoothness, tile or DEFAULT_TILE, needs_graph
            )
        tolerated = estimates.tolerated_noise * max(1, smoothness)
        evidence = Evidence(estimates.observation, kernel, tolerated, estimates.low, estimates.high)
        result = certify_frame(proposal, evidence, constraints)
    x = result.x.to(image.dtype).reshape(image.shape)
    return DeblurResult(**vars(replace(result, x=x)), noise=estimates.noise)


def propose_frame(
    estimates: Estimates,
    kernel: Tensor,
    propose: Propose,
    smoothness: float,
    tile: int,
    needs_graph: bool,
) -> Tensor:
    """The prior's proposal for a batch, tile by tile. The same estimates may serve any kernel."""
    observation = estimates.observation

    def restore_tile(images: slice, window: tuple[slice, ...]) -> Tensor:
        part = observation.part(images, slice(None), *window)
        own_kernel = kernel if len(kernel) == 1 else kernel[images]
        with untracked_if(not needs_graph), reusing_transfers():
            noise = smoothness * estimates.assumed_noise[images]
            canvas = Canvas.around(part, own_kernel, noise, estimates.low[images])
            return canvas.photograph(restore_around_lamps(canvas, propose))

    proposal = in_tiles(restore_tile, observation.pixels, kernel.shape[2:], tile)
    if observation.has_gaps:  # an image with no observed pixel must not pass for restored
        proposal.masked_fill_(spread(observation.darkest.isinf(), proposal), math.nan)
    return proposal
