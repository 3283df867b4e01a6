"""From sets to a sharp picture: a prior proposes, and the engine certifies."""

from collections.abc import Iterable
from dataclasses import replace

from torch import Tensor

from torchfej.core.tensors import without_autocast
from torchfej.engine.loop import empty_result, starting_point
from torchfej.engine.result import Callback, Result
from torchfej.engine.rng import Seed
from torchfej.engine.solve import TOLERANCE, certify, checked_sets, spatial_dims
from torchfej.operators.transfers import reusing_transfers
from torchfej.priors.choice import Prior, choose_prior
from torchfej.priors.problem import Problem
from torchfej.sets.base import ConvexSet


def restore(
    sets: Iterable[ConvexSet],
    x0: Tensor,
    *,
    prior: Prior | None = None,
    dims: int | None = None,
    tol: float = TOLERANCE,
    max_iter: int | None = None,
    seed: Seed = 0,
    callback: Callback | None = None,
) -> Result:
    """Find a likely image among those that lie in all the sets.

    A prior proposes an image, weighing each measurement by the noise its set's size implies. The
    engine then moves it into the sets, and reports as `solve` does. If the sets do not meet, the
    result is the proposal, inside those that are not measurements. The data may have any scale.

    Args:
        sets: What is known about the images, as for `solve`.
        x0: Gives the shape, type and device; zeros will do. The first dimension is the batch. Its
            values count only if the sets hold no data, as with a lone `Box`: it is then the
            proposal. For a complex image it is complex, and the prior sees its parts as channels.
        prior: ``"learned"``, the default for images; ``"large"``, which is slower and sharper;
            ``"tv"``, the default for signals and stacks; a `LearnedPrior`, or the
            ``.safetensors`` file of one; or a denoiser ``f(image, sigma)``, which gets
            ``(B, C, *sides)`` and a level for each image that broadcasts against it.
        dims: 1 for signals, 2 for images, 3 for stacks, where neither operators nor shapes tell.
            ``(B, N)`` holds signals, ``(B, C, H, W)`` images and ``(B, C, D, H, W)`` stacks. In
            three or five dimensions, an axis of up to four before the sides counts as channels.
        tol: As for `solve`, like the next three. They concern the certificate, not the proposal.
        max_iter: Cuts the engine short. Without it, a run of over 1,000 steps has stalled.
        seed: Fixes the members of a `SampledFamily` that are checked.
        callback: Called at each step of the engine.

    Raises:
        ValueError: If shapes or devices differ, or the prior cannot serve such data.

    Example:
        >>> import torch
        >>> from torchfej import KnownPixels
        >>> step = torch.tensor([[1.0, 1, 1, 1, 5, 5, 5, 5]])
        >>> is_known = torch.tensor([1, 0, 0, 1, 1, 0, 0, 1]).bool()
        >>> restore([KnownPixels(step, is_known)], torch.zeros(1, 8)).x.round(decimals=1)
        tensor([[1., 1., 1., 1., 5., 5., 5., 5.]])
    """
    sets, x = checked_sets(sets), starting_point(x0)
    dims = spatial_dims(sets, x, dims)
    propose = choose_prior(prior, dims)
    if x.numel() == 0:
        return empty_result(x0)
    with without_autocast(x.device), reusing_transfers():
        proposal = Problem(sets, x, dims).proposal(propose).light
        result = certify(
            sets,
            proposal.contiguous(),
            tol=tol,
            max_iter=max_iter,
            seed=seed,
            callback=callback,
            is_proposal=True,
        )
    return replace(result, x=result.x.to(x0.dtype))
