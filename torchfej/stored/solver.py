"""The starts and the data step that the networks of 0.1.0 and 0.2.0 were trained with."""

from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from functools import partial

from torch import Tensor

from torchfej.core.colour import scale_chroma
from torchfej.core.morphology import opening
from torchfej.core.tensors import ratio, spread
from torchfej.operators.base import FunctionOperator
from torchfej.priors.fidelity import Fidelity
from torchfej.priors.least_squares import Damping, LeastSquares, Model
from torchfej.priors.photons import PhotonFidelity
from torchfej.priors.splitting import Pass
from torchfej.sets.likelihood import predict

# Narrow peaks bypass the network above this many denoising levels: it was never trained on higher
# ones, and answers them with noise. The width is in pixels.
_HIGHEST_PEAK, _PEAK_WIDTH = 80.0, 7


class NewtonFidelity(PhotonFidelity):
    def step(self, x: Tensor, damping: Damping, refills: Iterable[Tensor] = ()) -> Tensor:
        """A Gauss-Newton step. A sample is weighed by its predicted light, not by its count."""
        root, known, models, targets = self.inside(x), self.known, [], []
        parts = known.models, known.measurements, self._light(root), self.responses
        for model, data, output, response in zip(*parts, strict=True):
            nearest = data.nearest(output)
            is_binding = (data.lower == data.upper) | (nearest != output)
            scale = (spread(response, output) / output).sqrt() * is_binding
            models.append(_linearised(model, root, scale, data.noise.chroma))
            targets.append(_even_colours(scale * (nearest - output) / 2, data.noise.chroma))
        pairs = zip(self.weights, self.responses, strict=True)
        weights = [ratio(weight, spread(response, weight)) for weight, response in pairs]
        system = LeastSquares(models, weights, Damping(damping.even), self.roughness, root)
        change = system.solve(targets, steps=3).x
        # An increase is applied to the intensity, where it was computed: on the root, a large one
        # would overshoot.
        upwards = (root * (root + 2 * change.relu())).sqrt()
        return upwards + change.clamp_max(0) - x


def as_trained(fidelity: Fidelity) -> Fidelity:
    if not isinstance(fidelity, PhotonFidelity):
        return fidelity
    return NewtonFidelity(**{each.name: getattr(fidelity, each.name) for each in fields(fidelity)})


def sparing_peaks(
    fidelity: Fidelity, schedule: Iterable[Pass], levels: Iterable[Tensor]
) -> Iterator[Pass]:
    def denoise(own: Pass, level: Tensor, x: Tensor, change: Tensor) -> Tensor:
        peaks = (x - opening(x, _PEAK_WIDTH) - _HIGHEST_PEAK * level).relu()
        return fidelity.clip(own.denoise(x - peaks, change * (peaks == 0)) + peaks)

    for own, level in zip(schedule, levels, strict=True):
        has_peaks = isinstance(fidelity, PhotonFidelity)
        yield own._replace(denoise=partial(denoise, own, level)) if has_peaks else own


def gathered(fidelity: PhotonFidelity, iterations: int) -> Tensor:
    """Richardson-Lucy with no prior, on the square-root scale. A few steps add little noise."""
    x = previous = fidelity.clip(fidelity.start)
    for index in range(iterations):
        ahead, previous = fidelity.clip(x.lerp(previous, -index / (index + 2))), x
        x = fidelity.richardson_lucy(ahead)
    return fidelity.clip(x)


def _linearised(model: Model, root: Tensor, scale: Tensor, chroma: Tensor | None) -> Model:
    """The Jacobian from the image's root to the data's. In uniform light it equals the operator."""

    def forward(change: Tensor) -> Tensor:
        return _even_colours(scale * predict(model.operator, root * change)[0], chroma)

    def adjoint(output: Tensor) -> Tensor:
        return root * model.adjoint(scale * _even_colours(output, chroma))

    return replace(
        model,
        operator=FunctionOperator(forward, adjoint),
        adjoint=adjoint,
        periodic=model.periodic._replace(is_exact=False),
        is_convolution=False,
    )


def _even_colours(values: Tensor, chroma: Tensor | None) -> Tensor:
    return values if chroma is None else scale_chroma(values, 1 / chroma)
