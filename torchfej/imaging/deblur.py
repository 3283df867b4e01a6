"""Deblurring from an image and its kernel alone."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfej.engine.loop import empty_result
from torchfej.engine.result import Result
from torchfej.engine.solve import checked_sets
from torchfej.imaging.arguments import as_batch, as_float, noise_levels, spatial_dims, unit_kernel
from torchfej.imaging.certificate import Evidence, certify
from torchfej.imaging.highlights import restore_around_lamps
from torchfej.imaging.observation import KERNEL_ERROR, Observation, estimate_noise
from torchfej.imaging.priors import Prior, choose_prior
from torchfej.imaging.scene import Scene
from torchfej.imaging.tiles import DEFAULT_TILE, in_tiles
from torchfej.operators.autograd import is_tracked, untracked_if
from torchfej.operators.tensors import require, spread, without_autocast, working_dtype
from torchfej.sets.base import ConvexSet

# An estimate sees only white noise, so the residual ball leaves room for the model's other errors.
_ALLOWANCE = 1.25
# A stated level far under the estimate would make the prior amplify the noise.
_LEAST_SHARE_OF_ESTIMATE = 0.75
_LEAST_NOISE = 2e-4
_NOISE_TAIL = 5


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
    propose = choose_prior(prior, dims, iterations)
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
            observation = Observation.of(batch)
            estimate = estimate_noise(observation, kernel)
            observation = observation.given_noise(estimate)
            level, assumed, tolerated = _noise_levels(given, estimate, observation.contrast)
            low, high = _range(value_range, observation, estimate)
            if image.dtype == torch.float16:  # sharpening overshoots, and must not overflow
                largest = torch.finfo(image.dtype).max
                low, high = low.clamp_min(-largest), high.clamp_max(largest)
            evidence = Evidence(observation, kernel, tolerated * max(1, smoothness), low, high)

            def restore(images: slice, window: tuple[slice, ...]) -> Tensor:
                part = observation.part(images, slice(None), *window)
                own_kernel = kernel if len(kernel) == 1 else kernel[images]
                with untracked_if(not needs_graph):
                    own_noise = smoothness * assumed[images]
                    scene = Scene.around(part, own_kernel, own_noise, low[images])
                    return scene.photograph(restore_around_lamps(scene, propose))

            proposal = in_tiles(restore, batch, kernel.shape[2:], tile or DEFAULT_TILE)
            if observation.has_gaps:  # an image with no observed pixel must not pass for restored
                proposal.masked_fill_(spread(observation.darkest.isinf(), batch), math.nan)
        result = certify(proposal, evidence, constraints)
    x = result.x.to(image.dtype).reshape(image.shape)
    return DeblurResult(**vars(replace(result, x=x)), noise=level)


def _noise_levels(
    given: Tensor | None, estimate: Tensor, contrast: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The level to report, the one that the prior assumes, and the one that is certified."""
    if given is None:
        level = estimate.maximum(KERNEL_ERROR * contrast)
        return level, level, _ALLOWANCE * level
    assumed = given.maximum(_LEAST_SHARE_OF_ESTIMATE * estimate).maximum(_LEAST_NOISE * contrast)
    return given, assumed, given


def _range(
    value_range: tuple[float, float] | None, observation: Observation, noise: Tensor
) -> tuple[Tensor, Tensor]:
    endless = torch.full_like(observation.darkest, math.inf)
    if value_range is not None:
        low, high = value_range
        require(low < high, f"value_range must be (low, high) with low < high, got {value_range}.")
        return torch.full_like(endless, low), torch.full_like(endless, high)
    is_light = observation.darkest >= -_NOISE_TAIL * noise
    is_unit = is_light & (observation.brightest <= 1 + (_NOISE_TAIL * noise).clamp(1e-5, 0.5))
    return (-endless).masked_fill(is_light, 0), endless.masked_fill(is_unit, 1)
