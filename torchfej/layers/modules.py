"""Restoration as layers: tensor in, tensor out. They return no status, so a failed run warns."""

import inspect
from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor, nn

from torchfej.core.tensors import require, store, without_autocast
from torchfej.engine.result import Status
from torchfej.engine.solve import TOLERANCE, checked_sets, solve
from torchfej.engine.solve import spatial_dims as dims_of_sets
from torchfej.estimates.sensor import Light
from torchfej.imaging.arguments import as_batch, as_float, as_tensor
from torchfej.imaging.deblur import deblur
from torchfej.imaging.fitting import CONFIDENCE
from torchfej.imaging.kernels import Kernel, as_kernel, kernel_and_dims
from torchfej.layers.base import Layer
from torchfej.layers.consistency import Correction, noisy_samples, paired_batches
from torchfej.operators.base import as_operator
from torchfej.operators.blur import blurred_dims
from torchfej.operators.varying import VaryingBlur
from torchfej.priors.choice import Prior
from torchfej.priors.restore import restore
from torchfej.sets.base import ConvexSet
from torchfej.sets.box import Box
from torchfej.sets.noise import noise_radius

_OPTIONS = tuple(inspect.signature(deblur).parameters)


class Deblur(Layer):
    """`deblur` as a layer. The arguments are the same.

    Pass the kernel or the noise level as an ``nn.Parameter`` to learn it. Without a kernel here,
    give one with each call.

    With ``check=False`` the work is fixed and nothing is read from the device, so the layer can be
    compiled whole, exported, vmapped and captured in a CUDA graph. It then cannot warn or refuse
    bad values. Unless given ``noise``, ``gain`` or ``light="srgb"``, it restores each image both as
    photon counts and under even noise, and keeps the one that a checked layer would choose.
    Channels are restored jointly there, unless ``colour=False``.

    Example:
        >>> import torch
        >>> from torchfej import gaussian_kernel
        >>> Deblur(gaussian_kernel(1.0))(torch.full((2, 3, 16, 16), 0.5)).shape
        torch.Size([2, 3, 16, 16])
    """

    kernel: Tensor | VaryingBlur | None
    noise: Tensor | None

    def __init__(
        self,
        kernel: Kernel | None = None,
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
        refine: bool = False,
        mask: Tensor | None = None,
        resolution: float | None = None,
        region: tuple[int, int, int, int] | None = None,
        colour: bool | None = None,
        check: bool = True,
    ) -> None:
        super().__init__(check)
        require(
            check or light != "auto",
            'check=False cannot decide from the image. Give light="linear" or light="srgb".',
        )
        require(check or not refine, "check=False cannot refine a kernel. Leave one of them out.")
        given = None if kernel is None else as_kernel(kernel, dims)
        if isinstance(given, VaryingBlur):
            self.kernel = given
        else:
            if given is not None:  # an unusable one is refused now, not at the first call
                blurred_dims(given, None if dims is None else min(dims, given.ndim))
            store(self, "kernel", given)
        store(self, "noise", noise)
        store(self, "gain", gain)
        store(self, "offset", offset)
        store(self, "read_noise", read_noise)
        store(self, "mask", None if mask is None else as_tensor(mask, "mask"))
        self.constraints = nn.ModuleList(checked_sets(constraints, allow_none=True))
        self.smoothness, self.value_range, self.light = smoothness, value_range, light
        self.dims, self.iterations, self.tile, self.colour = dims, iterations, tile, colour
        self.refine, self.resolution, self.region = refine, resolution, region
        self._hold(prior)

    def forward(
        self,
        image: Tensor,
        kernel: Kernel | None = None,
        noise: Tensor | float | None = None,
        *,
        constraints: Iterable[ConvexSet] | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """Deblur ``image``. What else is given here replaces the layer's own."""
        kernel = self.kernel if kernel is None else kernel
        if kernel is None:
            raise ValueError("There is no kernel. Give one to Deblur(kernel), or with the call.")
        noise = self.noise if noise is None else noise
        return self._run(as_tensor(image, "image"), kernel, noise, _given(constraints), mask)

    def _restored(self, *inputs: Any) -> tuple[Tensor, Sequence[Status]]:
        image, kernel, noise, sets, mask = inputs
        kernel, dims = kernel_and_dims(image, kernel, self.dims)
        sets = _or_own(sets, self.constraints)
        # A layer that an earlier release saved lacks the newer options.
        options = {name: getattr(self, name) for name in _OPTIONS if hasattr(self, name)}
        options |= {"kernel": kernel, "dims": dims, "noise": noise, "constraints": sets}
        options |= {"prior": self._prior_for(dims)} | ({} if mask is None else {"mask": mask})
        result = deblur(image, **options)
        if options.get("region") is not None:  # `deblur` has cut the boxes to it
            return result.x, result.status
        return _in_boxes(as_batch(result.x, dims), sets).reshape(image.shape), result.status


class DataConsistency(Layer):
    """Make any estimate agree with the measurement, up to its noise.

    If the true image lies in the sets, the output is never further from it than the estimate was.
    An estimate that agrees already passes through unchanged. With a periodic `Blur`, even noise and
    no constraints the output is the exact projection; otherwise it is what `solve` returns.

    The first three may come with each call instead. They then replace the layer's own.

    Args:
        operator: The forward model, as for `ResidualBall`. Outputs that do not depend on the image,
            as behind a mask, are no samples: they are ignored, whatever is stored there.
        noise: The standard deviation of Gaussian noise: one number, one for each image, or a tensor
            that broadcasts against the observation. Of complex samples it is that of each part.
        constraints: More sets for the output to lie in. A `Box` holds exactly.
        confidence: As for `noise_radius`.
        tol: As for `solve`.
        max_iter: As for `solve`. If it is given, reaching it is no cause for a warning. With
            ``check=False``, exactly so many steps: 50 unless given.
        check: Without checks the work is fixed and nothing is read from the device, so the layer
            can be compiled whole, exported, vmapped and captured in a CUDA graph. It then cannot
            warn.

    Example:
        >>> import torch
        >>> from torchfej import Blur, gaussian_kernel
        >>> layer = DataConsistency(Blur(gaussian_kernel(1.0)), noise=0.01)
        >>> layer(torch.zeros(32, 32), torch.full((32, 32), 0.5)).mean().round(decimals=2)
        tensor(0.4900)
    """

    noise: Tensor | None

    def __init__(
        self,
        operator: Any = None,
        noise: Tensor | float | None = None,
        *,
        constraints: Iterable[ConvexSet] = (),
        confidence: float = CONFIDENCE,
        tol: float = TOLERANCE,
        max_iter: int | None = None,
        check: bool = True,
    ) -> None:
        super().__init__(check)
        self.operator = None if operator is None else as_operator(operator)
        store(self, "noise", noise)
        self.constraints = nn.ModuleList(checked_sets(constraints, allow_none=True))
        self.confidence, self.tol, self.max_iter = confidence, tol, max_iter

    def forward(
        self,
        estimate: Tensor | tuple[Tensor, Tensor],
        observation: Tensor | None = None,
        noise: Tensor | float | None = None,
        *,
        operator: Any = None,
        constraints: Iterable[ConvexSet] | None = None,
    ) -> Tensor:
        """The corrected estimate. In ``nn.Sequential``, pass it and the observation as a pair."""
        if isinstance(estimate, (tuple, list)):
            estimate, observation = estimate
        if observation is None:
            raise ValueError("There is no observation. Call layer(estimate, observation).")
        if operator is None and self.operator is None:
            raise ValueError("There is no operator. Give one to the layer, or with the call.")
        estimate, observation = (
            as_float(each, may_be_complex=True) for each in (estimate, observation)
        )
        if estimate.numel() == 0:
            return estimate.clone()
        noise = self.noise if noise is None else noise
        operator = None if operator is None else as_operator(operator)
        return self._run(estimate, observation, noise, operator, _given(constraints))

    def _restored(self, *inputs: Any) -> tuple[Tensor, Sequence[Status]]:
        estimate, given, noise, operator, sets = inputs
        operator, sets = operator or self.operator, _or_own(sets, self.constraints)
        assert operator is not None
        with without_autocast(estimate.device):
            x, observation = paired_batches(operator, estimate, given)
            if isinstance(noise, Tensor) and noise.shape == given.shape:
                noise = noise.reshape(observation.shape)
            operator, observation, count, level = noisy_samples(operator, x, observation, noise)
            radii = level * noise_radius(count, sigma=1, confidence=self.confidence)
            x, statuses = Correction(operator, radii, sets, self.tol, self._steps)(x, observation)
        return _in_boxes(x.to(estimate.dtype), sets).reshape(estimate.shape), statuses


class Constrain(Layer):
    """`solve` as a layer: move each image of a batch into the sets. A `Box` holds exactly.

    Sets that come with a call replace the layer's own. ``tol``, ``max_iter`` and ``check`` are as
    for `DataConsistency`.

    Example:
        >>> import torch
        >>> from torchfej import Box, TotalFlux
        >>> Constrain([Box(0, 1), TotalFlux(1.5)])(torch.tensor([[4.0, 0.0]])).round(decimals=3)
        tensor([[1.0000, 0.5000]])
    """

    def __init__(
        self,
        sets: Iterable[ConvexSet] = (),
        *,
        tol: float = TOLERANCE,
        max_iter: int | None = None,
        check: bool = True,
    ) -> None:
        super().__init__(check)
        self.sets = nn.ModuleList(checked_sets(sets, allow_none=True))
        self.tol, self.max_iter = tol, max_iter

    def forward(self, x: Tensor, sets: Iterable[ConvexSet] | None = None) -> Tensor:
        """The first dimension of ``x`` is the batch."""
        return self._run(x, _given(sets))

    def _restored(self, *inputs: Any) -> tuple[Tensor, Sequence[Status]]:
        sets = _or_own(inputs[1], self.sets)
        result = solve(sets, inputs[0], tol=self.tol, max_iter=self._steps)
        return _in_boxes(result.x, sets), result.status


class Restore(Layer):
    """`restore` as a layer: a likely image in the sets. A `Box` holds exactly.

    Sets that come with a call replace the layer's own. ``prior`` and ``dims`` are as for `restore`,
    and ``tol``, ``max_iter`` and ``check`` as for `DataConsistency`.

    Example:
        >>> import torch
        >>> from torchfej import KnownPixels
        >>> known = KnownPixels(torch.full((4,), 2.0), torch.tensor([1, 0, 0, 1]))
        >>> Restore()(torch.zeros(1, 4), [known]).round()
        tensor([[2., 2., 2., 2.]])
    """

    def __init__(
        self,
        prior: Prior | None = None,
        *,
        sets: Iterable[ConvexSet] = (),
        dims: int | None = None,
        tol: float = TOLERANCE,
        max_iter: int | None = None,
        check: bool = True,
    ) -> None:
        super().__init__(check)
        self.sets = nn.ModuleList(checked_sets(sets, allow_none=True))
        self.dims, self.tol, self.max_iter = dims, tol, max_iter
        self._hold(prior)

    def forward(self, x0: Tensor, sets: Iterable[ConvexSet] | None = None) -> Tensor:
        """``x0`` gives the shape, type and device. Its first dimension is the batch."""
        return self._run(x0, _given(sets))

    def _restored(self, *inputs: Any) -> tuple[Tensor, Sequence[Status]]:
        x0, sets = inputs[0], checked_sets(_or_own(inputs[1], self.sets))
        prior = self._prior_for(dims_of_sets(sets, x0, self.dims))
        result = restore(sets, x0, prior=prior, dims=self.dims, tol=self.tol, max_iter=self._steps)
        return _in_boxes(result.x, sets), result.status


def _given(sets: Iterable[ConvexSet] | None) -> list[ConvexSet] | None:
    return None if sets is None else checked_sets(sets, allow_none=True)


def _or_own(given: list[ConvexSet] | None, own: nn.ModuleList) -> list[ConvexSet]:
    return [each for each in own if isinstance(each, ConvexSet)] if given is None else given


def _in_boxes(x: Tensor, sets: Sequence[ConvexSet]) -> Tensor:
    """Exactly, not within a tolerance: a square root or a logarithm may come next."""
    for each in sets:
        if isinstance(each, Box):  # a pixel on a bound keeps its whole gradient
            x = x.where((inside := each(x)) == x, inside)
    return x
