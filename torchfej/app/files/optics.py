"""How an image was taken, by the job's flags and by its file, and a microscope's kernels."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.app.config.deblur import DeblurJob
from torchfej.io.image import Channel, Image
from torchfej.io.microscopy.ome import mode_of
from torchfej.operators.kernel_geometry import stacked
from torchfej.operators.optics import optical_kernel

_USUAL_PINHOLE, _PLAUSIBLE_PINHOLES = 1.0, (0.1, 20)
_NOT_COMPUTED = {"STED": "STED", "MultiPhotonMicroscopy": "multiphoton", "SPIM": "light-sheet"}


class Subject(NamedTuple):
    """All that a kernel depends on in an image. The flags have overruled the file."""

    channels: tuple[Channel, ...]
    slices: int
    is_a_section: bool
    aperture: float | None
    immersion_index: float | None
    voxel_size: tuple[float | None, ...]
    arcseconds: float | None
    mosaic: str | None = None

    @classmethod
    def of(cls, image: Image, job: DeblurJob, arcseconds: float | None) -> "Subject":
        stated, (z, y, x) = image.about, image.about.voxel_size
        slices, is_a_section = image.shape[2], image.shape[3] == 1 < image.shape[2]
        size = along_zyx(job.voxel_size or (z, y or (x if is_a_section else None), x), depth=z)
        aperture, index = job.na or stated.aperture, job.refractive_index or stated.immersion_index
        return cls(image.channels, slices, is_a_section, aperture, index, size, arcseconds)

    def as_mosaic(self, pattern: str, dims: int) -> "Subject":
        """Its colours count as three channels, and the frames of a cube as exposures."""
        slices = self.slices if dims == 3 else 1
        return self._replace(channels=(Channel(),) * 3, slices=slices, mosaic=pattern)

    def check_count(self, count: int, what: str) -> None:
        if count not in (1, len(self.channels)):
            has = f"{len(self.channels)} channel{'s' * (len(self.channels) > 1)}"
            raise ValueError(
                f"has {has}, but there are {count} {what}. Give one, or one for each channel."
            )


def kernels_by_optics(job: DeblurJob, subject: Subject) -> tuple[Tensor, list[str], list[int]]:
    """One for each channel or one for all, notes, and the channels that emit no light.

    Without `optics`, only the calibration counts of what the file states.
    """
    channels, aperture, index = subject.channels, subject.aperture, subject.immersion_index
    for kind in filter(None, (_NOT_COMPUTED.get(mode_of(each) or "") for each in channels)):
        raise ValueError(
            f"is from a {kind} microscope, whose blur cannot be computed from its optics. "
            "Measure a bead, and give it with --kernel."
        )
    for given in filter(None, (job.wavelength, job.excitation)):
        subject.check_count(len(given), "wavelengths")
    is_stack = len(job.voxel_size) == 3 if job.voxel_size else subject.slices > 1
    voxel = [step for step in subject.voxel_size[0 if is_stack else 1 :] if step]
    if not (job.wavelength or any(each.emission for each in channels)):
        raise ValueError("states no emission wavelength. Give --wavelength in nanometres.")
    if aperture is None:
        raise ValueError("does not state its objective's aperture. Give --na.")
    if index is None:
        raise ValueError("does not state its objective's immersion. Give --refractive-index.")
    if len(voxel) < 2 + is_stack:
        raise ValueError(
            f"does not state its {'slice spacing' if voxel else 'pixel size'}. Give --voxel-size "
            "in nanometres: Z,Y,X for a stack, or one number for flat images."
        )
    kernels, notes, copied = [], [], []
    depth = job.specimen_depth or 0
    if job.specimen_index:
        if job.specimen_depth is None and job.optics and is_stack:
            depth = voxel[0] * (subject.slices - 1) / 2
        notes.append(f"{depth / 1e3:.3g} um deep in a specimen of index {job.specimen_index:g}")
    in_specimen = partial(optical_kernel, specimen_index=job.specimen_index, depth=depth)
    if not job.optics and job.wavelength:
        if len(job.wavelength) < len(channels):
            notes.append(f"one wavelength serves all {len(channels)} channels")
        channels = (Channel(),) * len(job.wavelength)

    for number, channel in enumerate(channels):
        label = channel.name or f"channel {number + 1}"
        emissions = job.wavelength or [channel.emission]
        lasers = job.excitation or [channel.excitation]
        if (emission := emissions[number % len(emissions)]) is None:
            notes.append(f"{label} has no emission wavelength, and was copied")
            kernels.append(torch.ones([1] * len(voxel)))
            copied.append(number)
            continue
        pinhole, kind = _pinhole(job, channel)
        laser = None if pinhole is None else lasers[number % len(lasers)]
        optics = f"NA {aperture:g}, index {index:g}, {emission:.0f} nm"
        sides = " x ".join(f"{side:.4g}" for side in voxel)
        notes.append(f"{label}: {optics}, {kind} kernel for voxels of {sides} nm")
        kernels.append(
            in_specimen(aperture, emission, index, voxel, pinhole=pinhole, excitation=laser)
        )
    return stacked(kernels), notes, copied


def _pinhole(job: DeblurJob, channel: Channel) -> tuple[float | None, str]:
    """Its diameter, and the kind of microscope in words."""
    if job.pinhole is not None or mode_of(channel) is None:
        return job.pinhole, "wide-field" if job.pinhole is None else "confocal"
    low, high = _PLAUSIBLE_PINHOLES
    if channel.pinhole and low <= channel.pinhole <= high:
        return channel.pinhole, f"a pinhole of {channel.pinhole:.2g} Airy units, confocal"
    return _USUAL_PINHOLE, "1 Airy unit assumed, confocal"


def along_zyx(given: tuple, depth: float | None) -> tuple:
    """One number stands for y and x."""
    return given if len(given) == 3 else (depth, *given, *given)
