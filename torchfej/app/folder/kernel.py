"""The kernel that a job asks for, and whether it suits an image."""

from torch import Tensor

from torchfej.app.config.deblur import DeblurJob
from torchfej.io.kernels import KernelFile, read_kernel
from torchfej.operators.kernels import disk_kernel, gaussian_kernel, motion_kernel


def kernel_of(job: DeblurJob) -> KernelFile:
    """Read or build the job's kernel."""
    if job.kernel is not None:
        return read_kernel(job.kernel)
    if job.gaussian is not None:
        values = gaussian_kernel(job.gaussian if len(job.gaussian) > 1 else job.gaussian[0])
    elif job.motion is not None:
        length, angle = job.motion
        values = motion_kernel(length, angle)
    else:
        assert job.disk is not None, "a valid job names one blur"
        values = disk_kernel(job.disk)
    return KernelFile(values, volumetric=values.ndim == 3)


def sides_of(kernel: KernelFile) -> tuple[int, ...]:
    """Give `(h, w)` or `(d, h, w)`, without the axis of colour."""
    return tuple(kernel.values.shape[-3 if kernel.volumetric else -2 :])


def check_fit(kernel: KernelFile, image: Tensor) -> None:
    """Raise a `ValueError` unless the kernel suits a `(C, H, W)` or `(C, D, H, W)` image."""
    channels, *sides = image.shape
    if any(side < reach for side, reach in zip(sides, sides_of(kernel), strict=True)):
        order = "slices x rows x columns" if kernel.volumetric else "rows x columns"
        image_size, kernel_size = (" x ".join(map(str, s)) for s in (sides, sides_of(kernel)))
        raise ValueError(
            f"the kernel, {kernel_size}, is larger than the image, {image_size} ({order}). "
            "Crop the kernel's faint edges and pass it as a file, or give a larger image."
        )
    if _is_coloured(kernel) and channels != len(kernel.values):
        raise ValueError(
            f"the kernel has {len(kernel.values)} colours and the image has {channels}. "
            "Use a grey kernel."
        )


def weights_of(kernel: KernelFile) -> Tensor:
    """Lay the kernel out as `deblur` takes it."""
    return kernel.values[None] if _is_coloured(kernel) else kernel.values


def _is_coloured(kernel: KernelFile) -> bool:
    return kernel.values.ndim == 3 and not kernel.volumetric
