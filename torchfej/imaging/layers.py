"""Restoration as layers: tensor in, tensor out. A run that fails warns, since it cannot report."""

import functools
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ParamSpec

import torch
from torch import Tensor, nn

from torchfej.engine.result import Status
from torchfej.engine.solve import TOLERANCE, checked_sets, solve
from torchfej.estimates.sensor import Light
from torchfej.imaging.arguments import as_float, noise_levels
from torchfej.imaging.certificate import CONFIDENCE
from torchfej.imaging.consistency import Correction, paired_batches
from torchfej.imaging.deblur import deblur
from torchfej.operators.base import as_operator
from torchfej.operators.blur import blurred_dims
from torchfej.operators.tensors import store, without_autocast
from torchfej.priors.choice import Prior
from torchfej.sets.base import ConvexSet
from torchfej.sets.noise import noise_radius

Arguments = ParamSpec("Arguments")
_SENSOR = ("gain", "offset", "read_noise")


def _eager(forward: Callable[Arguments, Tensor]) -> Callable[Arguments, Tensor]:
    """Keep torch.compile out of a loop whose length depends on the data.

    ``torch.compiler.disable`` as a decorator would import the compiler for everyone.
    """

    @functools.wraps(forward)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Tensor:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(forward)(*args, **kwargs)
        return forward(*args, **kwargs)

    return wrapper


def _warn_unless_feasible(layer: nn.Module, statuses: Sequence[Status]) -> None:
    for status in dict.fromkeys(statuses):
        if status is not Status.FEASIBLE:
            message = f"{type(layer).__name__}: an image of the batch is {status}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)


class Deblur(nn.Module):
    """`deblur` as a layer. The arguments are the same.

    Pass the kernel or the noise level as an ``nn.Parameter`` to learn it. Without a kernel here,
    give one with each call.

    Example:
        >>> from torchfej import gaussian_kernel
        >>> Deblur(gaussian_kernel(1.0))(torch.full((2, 3, 16, 16), 0.5)).shape
        torch.Size([2, 3, 16, 16])
    """

    kernel: Tensor | None
    noise: Tensor | None
    light: Light = "linear"  # for layers that were saved before there was a choice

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
    ) -> None:
        super().__init__()
        if kernel is not None:
            blurred_dims(kernel, None)  # refuses an unusable kernel now, not at the first call
        store(self, "kernel", kernel)
        store(self, "noise", noise)
        for name, value in zip(_SENSOR, (gain, offset, read_noise), strict=True):
            store(self, name, value)
        self.constraints = nn.ModuleList(checked_sets(constraints, allow_none=True))
        self.prior, self.smoothness, self.value_range = prior, smoothness, value_range
        self.dims, self.iterations, self.tile, self.light = dims, iterations, tile, light

    @_eager
    def forward(
        self, image: Tensor, kernel: Tensor | None = None, noise: Tensor | float | None = None
    ) -> Tensor:
        """Deblur ``image``. A ``kernel`` or ``noise`` given here replaces the layer's own."""
        kernel = self.kernel if kernel is None else kernel
        if kernel is None:
            raise ValueError("There is no kernel. Give one to Deblur(kernel), or with the call.")
        sensor: dict[str, Any] = {name: getattr(self, name, None) for name in _SENSOR}
        result = deblur(
            image,
            kernel,
            noise=self.noise if noise is None else noise,
            prior=self.prior,
            smoothness=self.smoothness,
            constraints=_sets_in(self.constraints),
            value_range=self.value_range,
            dims=self.dims,
            iterations=self.iterations,
            tile=self.tile,
            light=self.light,
            **sensor,
        )
        _warn_unless_feasible(self, result.status)
        return result.x


class DataConsistency(nn.Module):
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
        max_iter: As for `solve`.

    Example:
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
    ) -> None:
        super().__init__()
        self.operator = as_operator(operator)
        store(self, "noise", noise)
        self.constraints = nn.ModuleList(checked_sets(constraints, allow_none=True))
        self.confidence, self.tol, self.max_iter = confidence, tol, max_iter

    @_eager
    def forward(
        self,
        estimate: Tensor | tuple[Tensor, Tensor],
        observation: Tensor | None = None,
        noise: Tensor | float | None = None,
    ) -> Tensor:
        """The corrected estimate. In ``nn.Sequential``, pass it and the observation as a pair."""
        if isinstance(estimate, tuple | list):
            estimate, observation = estimate
        if observation is None:
            raise ValueError("There is no observation. Call layer(estimate, observation).")
        estimate = as_float(estimate)
        if not (isinstance(observation, Tensor) and observation.is_complex()):
            observation = as_float(observation)
        if estimate.numel() == 0:
            return estimate.clone()
        with without_autocast(estimate.device):
            x, observation = paired_batches(self.operator, estimate, observation)
            count = observation[0].numel() * (2 if observation.is_complex() else 1)
            radius = noise_radius(count, sigma=1, confidence=self.confidence)
            levels = noise_levels(self.noise if noise is None else noise, x)
            correct = Correction(
                self.operator, radius * levels, _sets_in(self.constraints), self.tol, self.max_iter
            )
            x, statuses = correct(x, observation)
        _warn_unless_feasible(self, statuses)
        return x.to(estimate.dtype).reshape(estimate.shape)


class Constrain(nn.Module):
    """`solve` as a layer: move each image of a batch into the given sets.

    Example:
        >>> from torchfej import Box, TotalFlux
        >>> Constrain([Box(0, 1), TotalFlux(1.5)])(torch.tensor([[4.0, 0.0]])).round(decimals=3)
        tensor([[1.0000, 0.5000]])
    """

    def __init__(
        self, sets: Iterable[ConvexSet], *, tol: float = TOLERANCE, max_iter: int | None = None
    ) -> None:
        super().__init__()
        self.sets, self.tol, self.max_iter = nn.ModuleList(checked_sets(sets)), tol, max_iter

    @_eager
    def forward(self, x: Tensor) -> Tensor:
        """The first dimension of ``x`` is the batch."""
        result = solve(_sets_in(self.sets), x, tol=self.tol, max_iter=self.max_iter)
        _warn_unless_feasible(self, result.status)
        return result.x


def _sets_in(modules: nn.ModuleList) -> list[ConvexSet]:
    return [module for module in modules if isinstance(module, ConvexSet)]
