"""A problem whose noise grows with the light, as a prior sees it.

The prior works on the square root of the intensity (the "root"), where that noise has constant
variance and a bright bead does not drown faint filaments. The data step works on the intensity
itself, where the operators are linear.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfej.operators.base import FunctionOperator
from torchfej.operators.colour import scale_chroma
from torchfej.operators.curves import SquareRoot
from torchfej.operators.fourier import filter_with
from torchfej.operators.morphology import opening
from torchfej.operators.tensors import divide_finite, flat, ratio, spread
from torchfej.priors.fidelity import LEAST_NOISE, Fidelity, Knowledge
from torchfej.priors.least_squares import LeastSquares, Model, Solution
from torchfej.priors.start import contrast_of, sample_of
from torchfej.sets.base import ConvexSet
from torchfej.sets.likelihood import Measurement, predict

# A few bright stars must not raise the denoising levels until faint detail is erased. So contrast
# is capped at this many noise levels or this many mean absolute deviations, whichever is larger.
_LARGEST_CONTRAST, _USUAL_SPAN = 80.0, 4.0
# The floor on the root, in noise levels. A multiplicative step could never lift a pixel from zero.
_LEAST_ROOT = 0.3
# How far below zero the origin must be, in photons. Any nearer, the root would magnify dark noise.
_LEAST_HEADROOM = 2.0
# Caps the Richardson-Lucy step size, or barely observed pixels, as in the margin, would run wild.
_LEAST_SENSITIVITY = 0.5
_FLUX_STEPS = 2
# Flux is measured in an aperture that is the blur applied `2 * _APERTURE` times. A source's flux is
# corrected once it stands about `_SIGNIFICANT` noise levels high.
_APERTURE, _SIGNIFICANT = 4, 10.0
# Narrow peaks bypass the denoiser above this many denoising levels: it was never trained on higher
# ones, and answers them with noise. The width is in pixels.
_HIGHEST_PEAK, _PEAK_WIDTH = 80.0, 7


@dataclass(frozen=True)
class PhotonFidelity(Fidelity):
    """Images are ``sqrt(x - origin) / contrast``, and measurements the squares of such values.

    Attributes:
        origin: The light at which the noise would vanish.
        responses: For each measurement, its operator's response to a uniform intensity of 1.
        is_photograph: Whether it is an ordinary photograph. Its light is then less concentrated
            than a star's, and nobody measures its flux, so less work will do.
        newton_steps: How many conjugate-gradient steps make a `step`.
    """

    origin: Tensor
    responses: Sequence[Tensor]
    is_photograph: bool = False
    newton_steps: int = 3

    @classmethod
    def of(
        cls, known: Knowledge, start: Tensor, contrast: Tensor | None = None
    ) -> "PhotonFidelity":
        """``contrast`` is on the square-root scale. By default it is measured on ``start``."""
        fields = [_flat_field(model, start) for model in known.models]
        responses = [flat(field).amax(1) for field in fields]
        origin = _origin(known.measurements, responses, start, has_headroom=contrast is not None)
        root = (start - origin).clamp_min(torch.finfo(start.dtype).tiny ** 0.5).sqrt()
        if contrast is None:
            contrast = contrast_of(root, *flat(root.detach()).aminmax(dim=1))

        precisions = [
            each.noise.level.flatten().maximum(LEAST_NOISE * contrast).pow(-2)
            for each in known.measurements
        ]
        terms = zip(precisions, known.models, responses, strict=True)
        total = sum(ratio(p * model.peak_gain(), response) for p, model, response in terms)
        assert isinstance(total, Tensor)
        sample = sample_of(root)
        usual = _USUAL_SPAN * (sample - sample.mean(1, keepdim=True)).abs().mean(1)
        contrast = contrast.minimum(usual.maximum(_LARGEST_CONTRAST * total.rsqrt()))
        noise, unit = spread(total.rsqrt() / contrast, start), spread(contrast, start)

        def rooted(bound: Tensor) -> Tensor:
            height = (bound.nan_to_num(0, 0, 0) - origin).maximum((_LEAST_ROOT * noise * unit) ** 2)
            return (height.sqrt() / unit).where(bound.isfinite(), bound)

        pairs = zip(known.measurements, fields, strict=True)
        (low, high), *rest = known.boxes_after(rooted) or [(None, None)]
        least = _LEAST_ROOT * noise
        boxes = [(least if low is None else low.maximum(least), high), *rest]
        known = replace(
            known,
            measurements=[_shifted(each, field, origin, contrast) for each, field in pairs],
            boxes=boxes,
        )
        weights = [spread(p / total, f) for p, f in zip(precisions, fields, strict=True)]
        return cls(known, root / unit, unit, noise, weights, origin, responses)

    def step(self, x: Tensor, damping: Tensor) -> Tensor:
        """A Gauss-Newton step. A sample is weighed by its predicted light, not by its count."""
        root, models, targets = self.inside(x), [], []
        for model, data, output, response in zip(
            self.known.models,
            self.known.measurements,
            self._light(root),
            self.responses,
            strict=True,
        ):
            nearest = data.nearest(output)
            is_binding = (data.lower == data.upper) | (nearest != output)
            scale = (spread(response, output) / output).sqrt() * is_binding
            models.append(_linearised(model, root, scale, data.noise.chroma))
            targets.append(_even_colours(scale * (nearest - output) / 2, data.noise.chroma))
        pairs = zip(self.weights, self.responses, strict=True)
        weights = [ratio(weight, spread(response, weight)) for weight, response in pairs]
        system = LeastSquares(models, weights, damping, root, self.dims)
        change = system.solve(targets, steps=self.newton_steps).x
        # An increase is applied to the intensity, where it was computed: on the root, a large one
        # would overshoot.
        upwards = (root * (root + 2 * change.relu())).sqrt()
        return upwards + change.clamp_max(0) - x

    def richardson_lucy(self, root: Tensor) -> Tensor:
        """One multiplicative step towards the data. It gives each region its observed flux."""
        pulls = []
        for model, data, output, weight in zip(
            self.known.models, self.known.measurements, self._light(root), self.weights, strict=True
        ):
            pulls.append(model.adjoint((data.nearest(output) / output - 1).mul_(weight)))
        factor = (sum(pulls[1:], pulls[0]) * self.pace).add_(1)
        return root * factor.clamp_min(1e-6).sqrt()

    def residuals(self, x: Tensor) -> list[Tensor]:
        pairs = zip(self.known.measurements, self._light(x), strict=True)
        return [data.nearest(output).relu().sqrt() - output.sqrt() for data, output in pairs]

    @functools.cached_property
    def pace(self) -> Tensor:
        """The per-pixel step size of `richardson_lucy`, seen as gradient descent."""
        total = torch.zeros_like(self.start)
        for model, data, weight in zip(
            self.known.models, self.known.measurements, self.weights, strict=True
        ):
            total = total + model.adjoint(weight * (data.lower.isfinite() | data.upper.isfinite()))
        return total.clamp_min(_LEAST_SENSITIVITY).reciprocal()

    def inside(self, root: Tensor) -> Tensor:
        """``root`` after one sweep of projections onto the sets that are not measurements."""
        for constraint in self.known.others:
            root = self.project(constraint, root)
        return self.clip(root)

    def project(self, constraint: ConvexSet, x: Tensor) -> Tensor:
        light = constraint.apply_to(self.origin + (x * self.contrast).square()) - self.origin
        return (light / self.contrast.square()).maximum((_LEAST_ROOT * self.noise) ** 2).sqrt()

    def peaks(self, x: Tensor, level: Tensor) -> Tensor | None:
        if self.dims != 2:
            return None
        return (x - opening(x, _PEAK_WIDTH) - _HIGHEST_PEAK * level).relu()

    def users_scale(self) -> tuple[Tensor, Tensor]:
        """The affine map to the user's units, exact at the start's darkest and brightest pixels."""
        low, high = (spread(end, self.start) for end in flat(self.start.detach()).aminmax(dim=1))
        square = self.contrast.square()
        return square * (low + high), self.origin - square * low * high

    def image(self, x: Tensor) -> Tensor:
        for _ in range(0 if self.is_photograph else _FLUX_STEPS if self.dims < 3 else 1):
            x = self._with_observed_flux(x)
        return self.origin + (x * self.contrast).square()

    def _with_observed_flux(self, root: Tensor) -> Tensor:
        """A prior on the root does not keep the flux, so each source is scaled to the data's.

        The factor comes from sums over a few widths of the blur, and is damped where they do not
        stand out from the noise.
        """
        models, outputs = self.known.models, self._light(root)
        lowpass = ratio(models[0].gain, spread(flat(models[0].gain).amax(1), root)) ** _APERTURE

        def summed(parts: Sequence[Tensor]) -> Tensor:
            terms = [
                m.adjoint(w * part) for m, w, part in zip(models, self.weights, parts, strict=True)
            ]
            return filter_with(sum(terms[1:], terms[0]), lowpass, self.dims)

        floor, light = self.clip(torch.zeros_like(root)).square(), root.square()
        data = [each.nearest(y) for each, y in zip(self.known.measurements, outputs, strict=True)]
        missing = summed([seen - output for seen, output in zip(data, outputs, strict=True)])
        total = summed(outputs).relu()
        source = (total - floor / self.pace).relu()
        chance = (2 * _SIGNIFICANT * self.noise).square() * spread(
            flat(lowpass.square()).mean(1), root
        )
        share = ratio(missing * source, source.square() + chance * total).clamp(-0.5, 1)
        return self.clip(light.addcmul(share, (light - floor).relu()).sqrt())

    def _light(self, root: Tensor) -> list[Tensor]:
        least = (_LEAST_ROOT * self.noise).square().flatten()
        pairs = zip(self.predict(Solution(root.square())), self.responses, strict=True)
        return [light.maximum(spread(least * response, light)) for light, response in pairs]


def _flat_field(model: Model, like: Tensor) -> Tensor:
    if model.is_convolution:
        corner = (slice(None),) * (like.ndim - model.dims) + (slice(1),) * model.dims
        return model.periodic.transfer[corner].real
    return predict(model.operator, torch.ones_like(like))[0]


def _origin(
    measurements: Sequence[Measurement],
    responses: Sequence[Tensor],
    like: Tensor,
    has_headroom: bool,
) -> Tensor:
    origins = []
    for each, response in zip(measurements, responses, strict=True):
        assert isinstance(each.noise.curve, SquareRoot)
        origin, photon = each.noise.curve.origin, 4 * each.noise.level.flatten().square()
        origins.append(
            ratio(origin if has_headroom else origin.minimum(-_LEAST_HEADROOM * photon), response)
        )
    return spread(functools.reduce(torch.minimum, origins), like)


def _shifted(data: Measurement, field: Tensor, origin: Tensor, contrast: Tensor) -> Measurement:
    """The measurement of ``(x - origin) / contrast^2``."""
    dark, unit = spread(origin, field) * field, spread(contrast.square(), field)
    lower, upper = (divide_finite(end - dark, unit) for end in (data.lower, data.upper))
    return replace(data, lower=lower, upper=upper)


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
