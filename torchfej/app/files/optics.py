"""A microscope's kernels, from the job's flags and from what its file states."""

from typing import TypeVar

from torch import Tensor

from torchfej.app.config.deblur import DeblurJob
from torchfej.io.image import Acquisition, Channel
from torchfej.io.microscopy.ome import mode_of
from torchfej.operators.optics import optical_kernel

_USUAL_PINHOLE, _PLAUSIBLE_PINHOLES = 1.0, (0.1, 20)
_NOT_COMPUTED = {"STED": "STED", "MultiPhotonMicroscopy": "multiphoton", "SPIM": "light-sheet"}

T = TypeVar("T")


def kernels_by_optics(
    job: DeblurJob, about: Acquisition, channels: tuple[Channel, ...], slices: int
) -> tuple[list[Tensor | None], list[str]]:
    """One for each channel, or one for all, and notes. A channel that emits no light has none.

    The flags overrule the file, of which without `optics` only the calibration counts.
    """
    for kind in filter(None, (_NOT_COMPUTED.get(mode_of(each) or "") for each in channels)):
        raise ValueError(
            f"is from a {kind} microscope, whose blur cannot be computed from its optics. "
            "Measure a bead, and give it with --kernel."
        )
    for given in filter(None, (job.wavelength, job.excitation)):
        check_count(len(given), "wavelengths", len(channels))
    is_stack = len(job.voxel_size) == 3 if job.voxel_size else slices > 1
    voxel = [step for step in voxel_size_for(job, about)[0 if is_stack else 1 :] if step]
    aperture, index = job.na or about.aperture, job.refractive_index or about.immersion_index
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
    depth, notes = job.specimen_depth, []
    if depth is None:
        depth = voxel[0] * (slices - 1) / 2 if job.optics and job.specimen_index and is_stack else 0
    if job.specimen_index:
        notes.append(f"{depth / 1e3:.3g} um deep in a specimen of index {job.specimen_index:g}")
    if not job.optics and job.wavelength:
        if len(job.wavelength) < len(channels):
            notes.append(f"one wavelength serves all {len(channels)} channels")
        channels = (Channel(),) * len(job.wavelength)

    kernels: list[Tensor | None] = []
    for number, channel in enumerate(channels):
        label = channel.name or f"channel {number + 1}"
        emission, laser = (
            given[number % len(given)] if given else stated
            for given, stated in zip((job.wavelength, job.excitation), channel[1:3], strict=True)
        )
        if emission is None:
            notes.append(f"{label} has no emission wavelength, and was copied")
            kernels.append(None)
            continue
        pinhole, facts = _pinhole(job, channel)
        kind, sides = "wide-field" if pinhole is None else "confocal", (f"{s:.4g}" for s in voxel)
        facts = [f"NA {aperture:g}, index {index:g}, {emission:.0f} nm", *facts]
        notes.append(
            f"{label}: {', '.join(facts)}, {kind} kernel for voxels of {' x '.join(sides)} nm"
        )
        kernels.append(
            optical_kernel(
                aperture,
                emission,
                index,
                voxel,
                pinhole=pinhole,
                excitation=None if pinhole is None else laser,
                specimen_index=job.specimen_index,
                depth=depth,
            )
        )
    return kernels, notes


def _pinhole(job: DeblurJob, channel: Channel) -> tuple[float | None, list[str]]:
    if job.pinhole is not None or mode_of(channel) is None:
        return job.pinhole, []
    low, high = _PLAUSIBLE_PINHOLES
    if channel.pinhole and low <= channel.pinhole <= high:
        return channel.pinhole, [f"a pinhole of {channel.pinhole:.2g} Airy units"]
    return _USUAL_PINHOLE, ["1 Airy unit assumed"]


def voxel_size_for(job: DeblurJob, about: Acquisition) -> list[float | None]:
    stated = about.voxel_size
    return list(stated) if job.voxel_size is None else along_zyx(job.voxel_size, depth=stated[0])


def along_zyx(given: tuple[float, ...], depth: T) -> list[float | T]:
    """One number stands for y and x."""
    return list(given) if len(given) == 3 else [depth, *given, *given]


def check_count(count: int, what: str, channels: int) -> None:
    if count not in (1, channels):
        has = "1 channel" if channels == 1 else f"{channels} channels"
        raise ValueError(
            f"has {has}, but there are {count} {what}. Give one, or one for each channel."
        )
