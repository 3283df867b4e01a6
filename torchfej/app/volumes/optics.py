"""Each channel's kernel, from the job's blur or from what its file states."""

from typing import NamedTuple

from torchfej.app.config.deblur import DeblurJob
from torchfej.app.files.kernel import Blur, Kernel, Subject, check_count
from torchfej.io.acquisition import SkySampling
from torchfej.io.microscopy.volume import Volume

_USUAL_PINHOLE, _PLAUSIBLE_PINHOLES = 1.0, (0.1, 20)


class Chosen(NamedTuple):
    """A kernel for one channel, or none if the channel is to be copied."""

    kernel: Kernel | None
    notes: tuple[str, ...]


def kernel_of(volume: Volume, channel: int, blur: Blur) -> Chosen:
    _, channels, depth, height, _ = volume.pixels.shape
    z, y, x = volume.voxel_size
    subject = Subject(
        channels, depth > 1, False, (z, y or (x if height == 1 else None), x), SkySampling()
    )
    if not blur.job.optics:
        whole = blur.kernel_for(subject)
        own = slice(channel, channel + 1) if len(whole.weights) > 1 else slice(None)
        grid = None if whole.grid is None else whole.grid[own]
        return Chosen(Kernel(whole.weights[own], grid=grid), whole.notes)
    label, notes = volume.channel(channel).name or f"channel {channel + 1}", list[str]()
    job = _as_stated(blur.job, volume, channel, notes)
    if job is None:
        return Chosen(None, (f"{label} has no emission wavelength, and was copied",))
    if job.specimen_index and job.specimen_depth is None and z and depth > 1:
        job = job.model_copy(update={"specimen_depth": z * (depth - 1) / 2})
    kernel = Blur(job, []).kernel_for(subject._replace(channels=1))
    assert job.wavelength is not None
    facts = f"NA {job.na:g}, index {job.refractive_index:g}, {job.wavelength[0]:.0f} nm"
    return Chosen(kernel, (f"{label}: {', '.join([facts, *notes, *kernel.notes])}",))


def _as_stated(job: DeblurJob, volume: Volume, number: int, notes: list[str]) -> DeblurJob | None:
    """The job with the flags for one channel. Those that were given overrule the file."""
    channel, count = volume.channel(number), volume.pixels.shape[1]

    def own(given: tuple[float, ...] | None, stated: float | None) -> float | None:
        if given is None:
            return stated
        check_count(len(given), "wavelengths", count)
        return given[number % len(given)]

    if (emission := own(job.wavelength, channel.emission)) is None:
        if not any(volume.channel(n).emission for n in range(count)):
            raise ValueError("states no emission wavelength. Give --wavelength in nanometres.")
        return None
    aperture = job.na or volume.objective.aperture
    index = job.refractive_index or volume.objective.immersion_index
    if aperture is None or index is None:
        what, flag = (
            ("aperture", "--na") if aperture is None else ("immersion", "--refractive-index")
        )
        raise ValueError(f"does not state its objective's {what}. Give {flag}.")
    pinhole = job.pinhole
    if pinhole is None and channel.is_confocal:
        low, high = _PLAUSIBLE_PINHOLES
        pinhole = channel.pinhole if channel.pinhole and low <= channel.pinhole <= high else None
        notes.append(f"a pinhole of {pinhole:.2g} Airy units" if pinhole else "1 Airy unit assumed")
        pinhole = pinhole or _USUAL_PINHOLE
    laser = None if pinhole is None else own(job.excitation, channel.excitation)
    flags = {"na": aperture, "refractive_index": index, "pinhole": pinhole}
    return job.model_copy(
        update=flags | {"wavelength": (emission,), "excitation": laser and (laser,)}
    )
