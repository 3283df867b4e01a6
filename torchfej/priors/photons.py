"""A problem whose noise grows with the light, as a prior sees it.

The prior works on the square root of the intensity (the "root"), where that noise has constant
variance and a bright bead does not drown faint filaments. The operators act on the intensity.
"""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfej.core.curves import SquareRoot
from torchfej.core.fourier import filter_with, product
from torchfej.core.tensors import divide_finite, flat, ratio, spent, spread
from torchfej.core.tensors import root as safe_root
from torchfej.priors.fidelity import LEAST_NOISE, Fidelity, Knowledge, System
from torchfej.priors.least_squares import Model, Solution
from torchfej.priors.regime import Regime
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
# For a stack: the transfer under which nothing is raised further, and the largest factor of a step.
_FAINT_GAIN, _BOLDEST = 0.05, 4.0
_OUTLIER = 2.0  # noise levels
_SHARPEST_LENS = 0.5  # the sigma of a point in a photograph, in pixels
# Flux is measured in an aperture that is the blur applied `2 * _APERTURE` times. A source's flux is
# corrected once it stands about `_SIGNIFICANT` noise levels high.
_APERTURE, _SIGNIFICANT = 4, 10.0
# A start fits some of the noise, so a network's squared misfit may exceed its own by this many
# variances. At twice that, in a mean over at least so many pixels each way, the start is kept.
_TOLERATED_EXCESS, _LEAST_APERTURE = 6.0, 3.0


@dataclass(frozen=True)
class PhotonFidelity(Fidelity):
    """Images are ``sqrt(x - origin) / contrast``, and measurements the squares of such values.

    Attributes:
        origin: The light at which the noise would vanish.
        responses: For each measurement, its operator's response to a uniform intensity of 1.
    """

    origin: Tensor
    responses: Sequence[Tensor]

    @classmethod
    def of(
        cls, known: Knowledge, start: Tensor, contrast: Tensor | None, regime: Regime
    ) -> "PhotonFidelity":
        """``contrast`` is on the square-root scale. If None, it is measured on ``start``."""
        fields = [_flat_field(model, start) for model in known.models]
        pairs = zip(known.models, fields, strict=True)
        # A blur that varies piles light up in places, and takes as much from others.
        responses = [flat(f).mean(1) if m.is_blur else flat(f).amax(1) for m, f in pairs]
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

        (low, high), *rest = known.boxes_after(rooted) or [(None, None)]
        least = _LEAST_ROOT * noise
        boxes = [(least if low is None else low.maximum(least), high), *rest]
        known = replace(
            known,
            measurements=[
                _shifted(each, field, origin, contrast)
                for each, field in zip(known.measurements, fields, strict=True)
            ],
            boxes=boxes,
        )
        weights = [spread(p / total, f) for p, f in zip(precisions, fields, strict=True)]
        return cls(known, root / unit, unit, noise, weights, regime, origin, responses)

    def outputs(self, x: Tensor) -> list[Tensor]:
        pairs = zip(self._light(x), self.responses, strict=True)
        return [
            (y if self.regime.is_blur else y * spread(response, y)).sqrt() for y, response in pairs
        ]

    @functools.cached_property
    def stabilised(self) -> tuple[Sequence[Measurement], Sequence[Tensor]]:
        """Square roots, scaled so that in uniform light they change as the operators say."""
        measurements, weights = [], []
        for data, weight, response in zip(
            self.known.measurements, self.weights, self.responses, strict=True
        ):
            response = spread(response, weight)
            # The mean of a noisy root, squared, is less than the light by the root's variance.
            bias = ratio(spread(self.noise, weight).square(), weight) * self.regime.is_counted
            lower = _rooted(data.lower, bias, response)
            upper = lower if data.lower is data.upper else _rooted(data.upper, bias, response)
            measurements.append(replace(data, lower=lower, upper=upper))
            weights.append(ratio(weight, response))
        return measurements, weights

    def _fit(self, x: Tensor, system: System, refills: Iterable[Tensor]) -> Tensor:
        """The filter is for uniform light. It would overshoot at a pixel that outshines others."""
        if self.regime.step == "beside lamps":
            change = system.solve([self._beside_lamps(x)]).x
        else:
            change = super()._fit(x, system, refills)
        return change * (self._surround / x.maximum(self._surround))

    def _beside_lamps(self, x: Tensor) -> Tensor:
        """The residual where the light is about uniform, with outliers cut as in a Cauchy fit.

        A lamp's streak never fits within the noise, and its residual would dig holes in the dark.
        """
        (data,), (output,) = self.stabilised[0], self.outputs(x)
        residual = data.nearest(output) - output
        uniformity = (self.known.models[0].operator(x) / output).square().clamp_max(1)
        return residual * uniformity / (1 + (residual / (_OUTLIER * self.noise)).square())

    @functools.cached_property
    def _surround(self) -> Tensor:
        """The root of the mean light in the samples that each pixel contributes to."""
        light = self.start.square()
        light = self.known.models[0].adjoint(light) if self.regime.is_blur else light
        return light.maximum((_LEAST_ROOT * self.noise).square()).sqrt()

    def richardson_lucy(self, root: Tensor) -> Tensor:
        """One multiplicative step towards the data. It gives each region its observed flux."""
        factor, back = (one := torch.ones_like(self.noise)), self.sharpened_adjoint
        parts = self.known.models, self.known.measurements, self._light(root), self.weights
        for model, data, output, weight in zip(*parts, strict=True):
            excess = torch.addcdiv(-one, data.nearest(output), output, out=spent(output))
            # Capped, since a kernel's negative lobes can leave no light where there is some.
            excess = torch.clamp_max(excess, 9, out=spent(excess))
            excess = torch.mul(excess, weight, out=spent(excess))
            correction = model.adjoint(excess) if back is None else filter_with(excess, back, 3)
            factor = factor.addcmul(correction, self.step_size)
        least, most = (1e-6, None) if self.sharpened_adjoint is None else (1 / _BOLDEST, _BOLDEST)
        factor = torch.clamp(factor, least, most, out=spent(factor)).sqrt_()
        return torch.mul(root, factor, out=spent(factor))

    @functools.cached_property
    def sharpened_adjoint(self) -> Tensor | None:
        """For a blurred stack: the way back, with the faint frequencies raised halfway.

        A wide-field kernel passes so little that plain steps crawl. An unmatched back projector
        needs about half as many (Guo et al., Nature Biotechnology 2020).
        """
        model = self.known.models[0]
        if not (self.regime.is_blur and self.dims == 3 and model.is_convolution):
            return None
        return product(model.periodic.transfer.conj(), (model.gain + _FAINT_GAIN**2) ** -0.25)

    @functools.cached_property
    def step_size(self) -> Tensor:
        """The per-pixel step size of `richardson_lucy`, seen as gradient descent."""
        total = torch.zeros_like(self.start)
        for model, data, weight in zip(
            self.known.models, self.known.measurements, self.weights, strict=True
        ):
            total = total + model.adjoint(weight * (data.lower.isfinite() | data.upper.isfinite()))
        return total.clamp_min(_LEAST_SENSITIVITY).reciprocal()

    def inside(self, x: Tensor) -> Tensor:
        return self.clip(super().inside(x))

    def project(self, constraint: ConvexSet, x: Tensor) -> Tensor:
        light = constraint.apply_to(self.origin + (x * self.contrast).square()) - self.origin
        return (light / self.contrast.square()).maximum((_LEAST_ROOT * self.noise) ** 2).sqrt()

    def users_scale(self) -> tuple[Tensor, Tensor]:
        """The affine map to the user's units, exact at the start's darkest and brightest pixels."""
        low, high = (spread(end, self.start) for end in flat(self.start.detach()).aminmax(dim=1))
        square = self.contrast.square()
        return square * (low + high), self.origin - square * low * high

    def image(self, x: Tensor) -> Tensor:
        for _ in range(0 if not self.regime.is_counted else _FLUX_STEPS if self.dims < 3 else 1):
            x = self._with_observed_flux(x)
        light = self._with_wide_lamps(x.square()) if self.regime is Regime.NIGHT else x.square()
        return self.origin.addcmul(light, self.contrast.square())

    def _with_wide_lamps(self, light: Tensor) -> Tensor:
        """Spread what is above white as a lens would. The network draws a lamp into one pixel.

        The data cannot tell its size, and clipped to white, one pixel would show little of it.
        """
        (data,) = self.known.measurements
        is_blown = data.upper.isinf() & data.lower.isfinite()
        white = spread(flat(data.lower.where(is_blown, torch.inf)).amin(1), light)
        excess = (light - white).relu()
        return light - excess + filter_with(excess, self._gaussian(_SHARPEST_LENS), self.dims)

    def _gaussian(self, sigma: float) -> Tensor:
        return (-(sigma**2) / 2 * self.roughness).exp()

    def _with_observed_flux(self, root: Tensor) -> Tensor:
        """A prior on the root does not keep the flux, so each source is scaled to the data's.

        The factor comes from sums over a few widths of the blur, and is damped where they do not
        stand out from the noise.
        """
        outputs, aperture = self._light(root), self._aperture
        floor, light = self.clip(torch.zeros_like(root)).square(), root.square()
        data = [each.nearest(y) for each, y in zip(self.known.measurements, outputs, strict=True)]
        missing = self._summed([seen - y for seen, y in zip(data, outputs, strict=True)], aperture)
        total = self._summed(outputs, aperture).relu()
        source = (total - floor / self.step_size).relu()
        chance = (2 * _SIGNIFICANT * self.noise).square() * spread(
            flat(aperture.square()).mean(1), root
        )
        share = ratio(missing * source, source.square() + chance * total).clamp(-0.5, 1.0)
        return self.clip(light.addcmul(share, (light - floor).relu()).sqrt())

    def kept_where_it_fits(self, x: Tensor, start: Tensor) -> Tensor:
        """A network trusts its start. After a short one, or under a wrong PSF, it can run wild."""
        if not self.regime.is_counted:
            return x
        pairs = zip(self.residuals(x.detach()), self.residuals(start.detach()), strict=True)
        worse = [own.square() - other.square() for own, other in pairs]
        aperture = self._aperture * self._gaussian(_LEAST_APERTURE)
        excess = self._summed(worse, aperture) * self.step_size / self.noise.square()
        return x.lerp(start, (excess.detach() / _TOLERATED_EXCESS - 1).clamp(0.0, 1.0))

    @functools.cached_property
    def _aperture(self) -> Tensor:
        """The transfer function of a mean over a few widths of the blur."""
        gain = self.known.models[0].gain
        return ratio(gain, spread(flat(gain).amax(1), self.start)) ** _APERTURE

    def _summed(self, samples: Sequence[Tensor], aperture: Tensor) -> Tensor:
        """Values for the samples of each measurement, gathered around each pixel."""
        parts = zip(self.known.models, self.weights, samples, strict=True)
        terms = [model.adjoint(weight * values) for model, weight, values in parts]
        return filter_with(sum(terms[1:], terms[0]), aperture, self.dims)

    def _light(self, root: Tensor) -> list[Tensor]:
        least = (_LEAST_ROOT * self.noise).square().flatten()
        pairs = zip(self.predict(Solution(root.square())), self.responses, strict=True)
        return [light.maximum(spread(least * response, light)) for light, response in pairs]


def _flat_field(model: Model, like: Tensor) -> Tensor:
    if model.is_convolution:
        corner = (slice(None),) * (like.ndim - model.dims) + (slice(1),) * model.dims
        return torch.view_as_real(model.periodic.transfer.resolve_conj())[..., 0][corner]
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


def _rooted(bound: Tensor, bias: Tensor, response: Tensor) -> Tensor:
    finite = (bound.nan_to_num(0, 0, 0) + bias) * response
    return safe_root(finite.relu()).where(bound.isfinite(), bound)
