"""Restoration as layers: tensor in, tensor out. They return no status, so a failed run warns."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchfej.engine.result import Status
from torchfej.engine.solve import TOLERANCE, UNCHECKED_STEPS, checked_sets, solve
from torchfej.estimates.sensor import Light
from torchfej.imaging.arguments import as_float, as_tensor, noise_levels, spatial_dims
from torchfej.imaging.certificate import CONFIDENCE
from torchfej.imaging.consistency import Correction, paired_batches
from torchfej.imaging.deblur import deblur
from torchfej.operators import host
from torchfej.operators.base import as_operator
from torchfej.operators.blur import blurred_dims
from torchfej.operators.storage import Registered
from torchfej.operators.tensors import require, store, without_autocast
from torchfej.priors.choice import Prior, weights_of
from torchfej.priors.learned import frozen, read_network
from torchfej.sets.base import ConvexSet
from torchfej.sets.noise import noise_radius

_SENSOR = ("gain", "offset", "read_noise")


class Layer(Registered):
    """With ``check`` a layer runs eagerly and warns; without, it can be traced."""

    check = True  # the default for pickled layers that lack the attribute

    def __init__(self, check: bool) -> None:
        super().__init__()
        self.check = check

    def _restored(self, *inputs: Any) -> tuple[Tensor, Sequence[Status]]:
        raise NotImplementedError

    def _run(self, *inputs: Any) -> Tensor:
        # The compiler is imported only inside these branches, so eager users do not pay for it.
        if self.check:
            if torch.compiler.is_compiling():  # the number of steps depends on the data
                return torch.compiler.disable(self._run_checked)(*inputs)
            return self._run_checked(*inputs)
        if torch.compiler.is_dynamo_compiling():
            from torchfej.imaging.compiling import run_in_graph

            state = dict(self.named_parameters()) | dict(self.named_buffers())
            return run_in_graph(self._key, state, inputs)
        with host.unchecked():
            return self._restored(self._mapped_like_all(*inputs), *inputs[1:])[0]

    def _run_checked(self, *inputs: Any) -> Tensor:
        x, statuses = self._restored(*inputs)
        for status in dict.fromkeys(statuses):
            if status is not Status.FEASIBLE:
                message = f"{type(self).__name__}: an image of the batch is {status}"
                warnings.warn(message, RuntimeWarning, stacklevel=3)
        return x

    def _mapped_like_all(self, image: Tensor, *others: Any) -> Tensor:
        """Under `vmap`, batch the image whenever another input is batched, as in-place ops need."""
        for other in others:
            if isinstance(other, Tensor) and other.device == image.device:
                image = image + other.new_zeros((), dtype=image.dtype)
        return image


class Deblur(Layer):
    """`deblur` as a layer. The arguments are the same.

    Pass the kernel or the noise level as an ``nn.Parameter`` to learn it. Without a kernel here,
    give one with each call.

    With ``check=False`` the work is fixed and nothing is read from the device, so the layer can be
    compiled whole, exported, vmapped and captured in a CUDA graph. It then cannot warn or refuse
    bad values, and assumes constant noise variance unless given ``gain`` or ``light="srgb"``.

    Example:
        >>> import torch
        >>> from torchfej import gaussian_kernel
        >>> Deblur(gaussian_kernel(1.0))(torch.full((2, 3, 16, 16), 0.5)).shape
        torch.Size([2, 3, 16, 16])
    """

    kernel: Tensor | None
    noise: Tensor | None
    light: Light = "linear"  # the default for pickled layers that lack the attribute

    def __init__(
        self,
        kernel: Tensor | None = None,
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
        check: bool = True,
    ) -> None:
        super().__init__(check)
        if kernel is not None:
            blurred_dims(kernel, None)  # refuses an unusable kernel now, not at the first call
        store(self, "kernel", kernel)
        store(self, "noise", noise)
        for name, value in zip(_SENSOR, (gain, offset, read_noise), strict=True):
            store(self, name, value)
        self.constraints = nn.ModuleList(checked_sets(constraints, allow_none=True))
        self.prior, self.smoothness, self.value_range = prior, smoothness, value_range
        self.dims, self.iterations, self.tile, self.light = dims, iterations, tile, light
        require(
            check or light != "auto",
            'check=False cannot decide from the image. Give light="linear" or light="srgb".',
        )
        # A traced layer cannot open a file, so it holds the weights itself.
        weights = None if check or callable(prior) else weights_of(prior or "learned")
        self._network = None if weights is None else frozen(read_network(weights))

    def forward(
        self, image: Tensor, kernel: Tensor | None = None, noise: Tensor | float | None = None
    ) -> Tensor:
        """Deblur ``image``. A ``kernel`` or ``noise`` given here replaces the layer's own."""
        kernel = self.kernel if kernel is None else kernel
        if kernel is None:
            raise ValueError("There is no kernel. Give one to Deblur(kernel), or with the call.")
        noise = self.noise if noise is None else noise
        return self._run(as_tensor(image, "image"), as_tensor(kernel, "kernel"), noise)

    def _restored(self, *inputs: Any) -> tuple[Tensor, Sequence[Status]]:
        (image, kernel, noise), prior = inputs, self.prior
        network = getattr(self, "_network", None)
        if network is not None and (prior or spatial_dims(image, kernel, self.dims) == 2):
            prior = network
        sensor: dict[str, Any] = {name: getattr(self, name, None) for name in _SENSOR}
        result = deblur(
            image,
            kernel,
            noise=noise,
            prior=prior,
            smoothness=self.smoothness,
            constraints=_sets_in(self.constraints),
            value_range=self.value_range,
            dims=self.dims,
            iterations=self.iterations,
            tile=self.tile,
            light=self.light,
            **sensor,
        )
        return result.x, result.status


class DataConsistency(Layer):
    """Make any estimate agree with the measurement, up to its noise.

    If the true image lies in the sets, the output is never further from it than the estimate was.
    An estimate that agrees already passes through unchanged. With a periodic `Blur` and no
    constraints the output is the exact projection; otherwise it is what `solve` returns.

    Args:
        operator: The forward model, as for `ResidualBall`.
        noise: The standard deviation of Gaussian noise: one number, or one for each image.
        constraints: More sets for the output to lie in.
        confidence: As for `noise_radius`.
        tol: As for `solve`.
        max_iter: As for `solve`. With ``check=False``, exactly so many steps: 50 unless given.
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

    noise: Tensor

    def __init__(
        self,
        operator: Any,
        noise: Tensor | float,
        *,
        constraints: Iterable[ConvexSet] = (),
        confidence: float = CONFIDENCE,
        tol: float = TOLERANCE,
        max_iter: int | None = None,
        check: bool = True,
    ) -> None:
        super().__init__(check)
        self.operator = as_operator(operator)
        store(self, "noise", noise)
        self.constraints = nn.ModuleList(checked_sets(constraints, allow_none=True))
        self.confidence, self.tol, self.max_iter = confidence, tol, max_iter

    def forward(
        self,
        estimate: Tensor | tuple[Tensor, Tensor],
        observation: Tensor | None = None,
        noise: Tensor | float | None = None,
    ) -> Tensor:
        """The corrected estimate. In ``nn.Sequential``, pass it and the observation as a pair."""
        if isinstance(estimate, (tuple, list)):
            estimate, observation = estimate
        if observation is None:
            raise ValueError("There is no observation. Call layer(estimate, observation).")
        estimate = as_float(estimate)
        if not (isinstance(observation, Tensor) and observation.is_complex()):
            observation = as_float(observation)
        if estimate.numel() == 0:
            return estimate.clone()
        return self._run(estimate, observation, self.noise if noise is None else noise)

    def _restored(self, *inputs: Any) -> tuple[Tensor, Sequence[Status]]:
        estimate, observation, noise = inputs
        with without_autocast(estimate.device):
            x, observation = paired_batches(self.operator, estimate, observation)
            count = observation[0].numel() * (2 if observation.is_complex() else 1)
            radius = noise_radius(count, sigma=1, confidence=self.confidence)
            radii, sets = radius * noise_levels(noise, x), _sets_in(self.constraints)
            correct = Correction(self.operator, radii, sets, self.tol, _steps(self, self.max_iter))
            x, statuses = correct(x, observation)
        return x.to(estimate.dtype).reshape(estimate.shape), statuses


class Constrain(Layer):
    """`solve` as a layer: move each image of a batch into the given sets.

    ``tol``, ``max_iter`` and ``check`` are as for `DataConsistency`.

    Example:
        >>> import torch
        >>> from torchfej import Box, TotalFlux
        >>> Constrain([Box(0, 1), TotalFlux(1.5)])(torch.tensor([[4.0, 0.0]])).round(decimals=3)
        tensor([[1.0000, 0.5000]])
    """

    def __init__(
        self,
        sets: Iterable[ConvexSet],
        *,
        tol: float = TOLERANCE,
        max_iter: int | None = None,
        check: bool = True,
    ) -> None:
        super().__init__(check)
        self.sets, self.tol, self.max_iter = nn.ModuleList(checked_sets(sets)), tol, max_iter

    def forward(self, x: Tensor) -> Tensor:
        """The first dimension of ``x`` is the batch."""
        return self._run(x)

    def _restored(self, *inputs: Any) -> tuple[Tensor, Sequence[Status]]:
        steps = _steps(self, self.max_iter)
        result = solve(_sets_in(self.sets), inputs[0], tol=self.tol, max_iter=steps)
        return result.x, result.status


def _steps(layer: Layer, max_iter: int | None) -> int | None:
    return UNCHECKED_STEPS if max_iter is None and not layer.check else max_iter


def _sets_in(modules: nn.ModuleList) -> list[ConvexSet]:
    return [module for module in modules if isinstance(module, ConvexSet)]
