"""The blur of a photograph, from the photograph alone."""

import warnings

from torch import Tensor

from torchfej.estimates.blind.identify import Verdict, identify
from torchfej.estimates.kernel_geometry import stacked
from torchfej.estimates.sensor import Light
from torchfej.imaging.arguments import as_batch, as_float, require_flat, stated_sensor
from torchfej.operators.tensors import without_autocast, working_dtype


def estimate_kernel(image: Tensor, *, light: Light = "auto", dims: int | None = None) -> Tensor:
    """The kernel of camera shake of up to 150 pixels, or of defocus. No size is needed.

    A sharp image gets a single pixel. So does one whose blur cannot be identified, with a warning.
    To restore an image, call `deblur` without a kernel: it also allows for the estimate's error,
    and spares the parts that are sharp.

    Args:
        image: ``(H, W)`` or ``(..., C, H, W)``, as for `deblur`.
        light: As for `deblur`.
        dims: 2 if the image has over four channels, and would be taken for a stack.

    Returns:
        ``(h, w)`` for one image, and ``(B, 1, h, w)`` for a batch. Each kernel has odd sides, is
        not negative, sums to one, and has its centre of mass in the middle pixel.

    Raises:
        ValueError: If the image is a stack.

    Example:
        >>> import torch
        >>> square = torch.nn.functional.pad(torch.ones(24, 24), (20, 20, 20, 20))
        >>> estimate_kernel(square)
        tensor([[1.]])
    """
    image = as_float(image)
    require_flat(image, dims)
    batch = as_batch(image, 2).to(working_dtype(image))
    stated = stated_sensor(batch, light, None, None, None, None, None)
    if len(batch) == 0:
        return batch.new_ones(0, 1, 1, 1)
    with without_autocast(batch.device):
        found = [identify(each, stated) for each in batch.split(1)]
    if lost := [row for row, each in enumerate(found) if each.verdict is Verdict.UNIDENTIFIED]:
        which = "the image" if image.ndim < 4 else f"images {lost}"
        message = (
            f"estimate_kernel: the blur of {which} was not identified, so it is taken as none."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    kernels = stacked([each.kernel[0] for each in found])
    return kernels if image.ndim > 3 else kernels[0, 0]
