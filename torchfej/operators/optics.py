"""The point-spread function of an ideal microscope, by scalar diffraction theory."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.tensors import require, require_positive
from torchfej.operators.kernel_support import offsets

# Lateral lengths are in units of wavelength / aperture. The Airy pattern's first zero is at 0.61.
_AIRY_RADIUS = 0.61
_REACH_IN_FOCUS = 5.0  # holds 98% of the light
_PROFILE_STEP = 1 / 64
_SUBPIXEL_STEP = 1 / 24
# By default the kernel reaches this many zeros of the axial profile on each side of the focus.
_WIDE_FIELD_ZEROS, _CONFOCAL_ZEROS = 8, 4
# The default width contains the defocused cone of rays from this fraction of the pupil's radius.
# The outermost rays are left out because they are steep.
_PUPIL_HELD = 0.9
_LONGEST_REACH = 100
# Each bounds the memory or the time of one step, well above what a microscope needs.
_MOST_VOXELS, _MOST_SLICES, _MOST_SAMPLES, _MOST_WAVES = 50_000_000, 4096, 500_000_000, 500
_WAVELENGTHS, _LARGEST_VOXEL, _SMALLEST_APERTURE, _LARGEST_INDEX = (50, 20_000), 1e7, 0.001, 10


def optical_kernel(
    numerical_aperture: float,
    wavelength: float,
    refractive_index: float,
    voxel_size: float | Sequence[float],
    *,
    pinhole: float | None = None,
    excitation: float | None = None,
    specimen_index: float | None = None,
    depth: float = 0.0,
    size: int | Sequence[int] | None = None,
    dtype: torch.dtype = torch.float32,
) -> Tensor:
    """The point-spread function of a wide-field or confocal fluorescence microscope.

    The pupil is evenly lit, so with matched indices the plane of focus holds an Airy pattern.
    Defocus is exact at any aperture; polarisation is ignored. Each slice is integrated over its
    pixels. A confocal function is that of the excitation, times the light that passes the pinhole.

    Args:
        numerical_aperture: The objective's.
        wavelength: Of the emitted light in vacuum, in nanometres.
        refractive_index: Of the immersion medium: 1 for air, 1.33 for water, 1.515 for oil.
        voxel_size: In the specimen, in nanometres. One number or ``(y, x)`` gives a 2-D kernel,
            and ``(z, y, x)`` a 3-D one.
        pinhole: Its diameter in Airy units of the emitted light, for a confocal microscope.
            0 is a point. Without it the microscope is wide-field.
        excitation: The laser's wavelength in a confocal microscope. By default ``wavelength``.
        specimen_index: The specimen's own, if it is not the immersion medium's.
        depth: How far into that specimen the source lies, in nanometres. The mismatch then
            stretches the kernel to one side (Gibson and Lanni, JOSA A 1992). Later slices are
            taken to lie deeper, and the brightest is in the middle.
        size: The kernel's sides, or one number for all. By default they are odd, hold 98% of the
            light in focus, and follow the cone out to the axial profile's eighth zero (fourth if
            confocal).
        dtype: The type of the result.

    Returns:
        ``(h, w)`` or ``(d, h, w)``, with the focus at ``size // 2``, summing to one.

    Raises:
        ValueError: If the aperture is not below the index, a length is not in nanometres, or the
            kernel would be too large.

    Example:
        >>> optical_kernel(1.4, 520, 1.515, 65).shape
        torch.Size([59, 59])
        >>> optical_kernel(1.2, 520, 1.33, (200, 80, 80), pinhole=1, excitation=488).shape
        torch.Size([29, 97, 97])
    """
    steps = list(voxel_size) if isinstance(voxel_size, Sequence) else [voxel_size] * 2
    _check_optics(numerical_aperture, wavelength, refractive_index, steps, pinhole, excitation)
    # From here on lengths are in units of wavelength / aperture, so only the cone's angle is left.
    steps = [step * numerical_aperture / wavelength for step in steps]
    sine = numerical_aperture / refractive_index
    require(
        1 <= (specimen_index or 1) <= _LARGEST_INDEX and 0 <= depth < math.inf,
        f"specimen_index must be at least 1, and depth not negative: {specimen_index}, {depth}.",
    )
    specimen_sine = numerical_aperture / (specimen_index or refractive_index)
    pupil = _Pupil(sine, specimen_sine, depth * numerical_aperture / wavelength)
    require(pupil.waves <= _MOST_WAVES, f"A depth of {depth:g} nm is too much for these indices.")
    sides = _default_sides(steps, sine, pinhole is not None) if size is None else size
    sides = list(sides) if isinstance(sides, Sequence) else [sides] * len(steps)
    require(
        len(sides) == len(steps) and all(isinstance(side, int) and side > 0 for side in sides),
        f"size must be one positive whole number, or {len(steps)} like voxel_size, got {size}.",
    )
    _check_grid(sides, steps, sine)
    depths = offsets(sides[0] if len(steps) == 3 else 1) * steps[0]
    rows, columns = map(_subpixels, sides[-2:], steps[-2:])
    distances = torch.hypot(rows[:, :, None, None], columns) / _PROFILE_STEP

    opening = _AIRY_RADIUS * (pinhole or 0)
    reach = min(float(distances.max()) * _PROFILE_STEP, _LONGEST_REACH) + opening
    count = int(reach / _PROFILE_STEP) + 2
    radii = torch.arange(count, dtype=torch.float64) * _PROFILE_STEP
    profiles = _intensity(radii, depths, pupil)
    if pinhole is not None:
        finer = wavelength / (excitation or wavelength)
        passed = profiles @ _arcs_inside(radii, opening) if opening > _PROFILE_STEP else profiles
        profiles = passed * _intensity(radii, depths, pupil, finer)

    quadrants = _integrated(profiles, distances)
    down, across = ((torch.arange(side) - side // 2).abs() for side in sides[-2:])
    kernel = quadrants[:, down[:, None], across].reshape(sides)
    return (kernel / kernel.sum()).to(dtype)


def _check_optics(
    aperture: float,
    wavelength: float,
    index: float,
    steps: list[float],
    pinhole: float | None,
    excitation: float | None,
) -> None:
    require_positive("numerical_aperture", aperture)
    require(
        aperture >= _SMALLEST_APERTURE and index <= _LARGEST_INDEX,
        f"No objective has a numerical aperture of {aperture:g} at an index of {index:g}.",
    )
    require(
        aperture < index,
        f"A numerical aperture of {aperture:g} needs a refractive index above it, got {index:g}. "
        "Give the immersion medium's: 1 for air, 1.33 for water, 1.515 for oil.",
    )
    for name, length in ("wavelength", wavelength), ("excitation", excitation):
        require(
            length is None or _WAVELENGTHS[0] <= length <= _WAVELENGTHS[1],
            f"{name} must be in nanometres, such as 520, got {length}.",
        )
    require(len(steps) in (2, 3), f"voxel_size must be one number, (y, x) or (z, y, x): {steps}.")
    for step in steps:
        require(
            wavelength / 200 <= step <= _LARGEST_VOXEL,
            f"The voxel size must be in nanometres, such as 65, got {step:g} "
            f"at a wavelength of {wavelength:g}.",
        )
    require(
        pinhole is None or 0 <= pinhole <= 20,
        f"pinhole must be a diameter of 0 to 20 Airy units, such as 1, got {pinhole}.",
    )
    require(
        excitation is None or pinhole is not None,
        "excitation only shapes a confocal kernel. Give pinhole too, or leave it out.",
    )
    require(
        excitation is None or excitation >= wavelength / 10,
        f"excitation of {excitation} is far below the wavelength of {wavelength:g}. Check both.",
    )


def _check_grid(sides: list[int], steps: list[float], sine: float) -> None:
    slices = math.prod(sides[:-2])
    lateral = zip(sides[-2:], steps[-2:], strict=True)
    samples = math.prod((side // 2 + 1) * _points_a_pixel(step) for side, step in lateral)
    require(
        max(math.prod(sides), samples) <= _MOST_VOXELS
        and slices <= _MOST_SLICES
        and slices * samples <= _MOST_SAMPLES,
        f"A kernel of {' x '.join(map(str, sides))} voxels is too large for these optics. "
        "Check the voxel size and the numerical aperture.",
    )
    require(
        _waves_of_defocus(slices // 2 * steps[0], sine) <= _MOST_WAVES,
        f"The slices are too far apart for these optics: over {_MOST_WAVES} waves of defocus. "
        "Check the voxel size.",
    )


def _waves_of_defocus(depth: float, sine: float) -> float:
    return depth * (1 - math.sqrt(1 - sine**2)) / sine


def _default_sides(steps: list[float], sine: float, confocal: bool) -> list[int]:
    reaches = [_REACH_IN_FOCUS] * 2
    if len(steps) == 3:
        first_zero = sine / (1 - math.sqrt(1 - sine**2))
        depth = first_zero * (_CONFOCAL_ZEROS if confocal else _WIDE_FIELD_ZEROS)
        radius = max(_REACH_IN_FOCUS, depth * math.tan(math.asin(_PUPIL_HELD * sine)))
        reaches = [depth, radius, radius]
    return [2 * math.ceil(reach / step) + 1 for reach, step in zip(reaches, steps, strict=True)]


def _points_a_pixel(step: float) -> int:
    # The cap is reached only by pixels so wide that the whole Airy pattern falls within one.
    return min(math.ceil(step / _SUBPIXEL_STEP), 256) | 1


def _subpixels(side: int, step: float) -> Tensor:
    """``(pixels, points)``: where to sample each pixel from the centre outwards."""
    count = _points_a_pixel(step)
    return (torch.arange(side // 2 + 1)[:, None] + offsets(count) / count) * step


class _Pupil(NamedTuple):
    """The steepest ray's sine in the immersion and in the specimen, and the source's depth."""

    sine: float
    specimen_sine: float
    depth: float

    def rays(self, cycles: float) -> Tensor:
        """Radii in the pupil. Rays that would be steeper than the coverslip do not leave it."""
        count = 256 + math.ceil(16 * (cycles + self.waves))
        return (torch.arange(count, dtype=torch.float64) + 0.5) / count / max(1, self.specimen_sine)

    @property
    def waves(self) -> float:
        """A bound on the aberration."""
        return 0 if self.sine == self.specimen_sine else self.depth / min(1, self.specimen_sine) / 2

    def phases(self, rays: Tensor, defocus: Tensor) -> Tensor:
        """``(defocus, rays)`` in waves, from the focus that is brightest."""
        outer, inner = ((s**-2 - rays**2).sqrt() for s in (self.sine, self.specimen_sine))
        if not self.waves:
            return defocus[:, None] * outer
        paraxial = self.depth * self.specimen_sine / self.sine
        trials = paraxial * torch.linspace(0.5, 2, 600, dtype=torch.float64)
        waves = trials[:, None] * outer - self.depth * inner
        on_axis = (2j * math.pi * waves).exp() @ (rays + 0j)
        return (trials[on_axis.abs().argmax()] + defocus[:, None]) * outer - self.depth * inner


def _intensity(radii: Tensor, depths: Tensor, pupil: _Pupil, finer: float = 1.0) -> Tensor:
    """``(depths, radii)``: the squared Hankel transform of the pupil, for light so much finer."""
    defocus = _waves_of_defocus(float(depths.abs().max()), pupil.sine)
    rays = pupil.rays(finer * (float(radii[-1]) + defocus))
    rings = torch.special.bessel_j0(math.tau * finer * rays[:, None] * radii) * rays[:, None]
    phases = math.tau * finer * pupil.phases(rays, depths)
    return (phases.cos() @ rings) ** 2 + (phases.sin() @ rings) ** 2


def _arcs_inside(radii: Tensor, opening: float) -> Tensor:
    """``(rings, sources)``: the length of each ring around a source that lies in the pinhole."""
    ring, source = radii[:, None], radii
    cosines = (ring**2 + source**2 - opening**2) / (2 * ring * source).clamp_min(1e-12)
    return 2 * ring * cosines.clamp(-1, 1).acos()


def _integrated(profiles: Tensor, distances: Tensor) -> Tensor:
    """Average each radial profile over each pixel. ``distances`` are fractional indices into it."""
    last = profiles.shape[1] - 1
    below = distances.clamp_max(last - 1).long()
    share, reached = distances - below, distances <= last
    samples = (row[below].lerp(row[below + 1], share) * reached for row in profiles)
    return torch.stack([each.mean((1, 3)) for each in samples])
