"""Deblurring inside a torchvision pipeline. Importing this module imports torchvision."""

from typing import Any

import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchfej.imaging.layers import Deblur


class DeblurTransform(v2.Transform):
    """A ``transforms.v2`` transform that deblurs images and videos, and nothing else in a sample.

    Each keeps its class and its dtype.

    Args:
        kernel: A kernel, or a `Deblur` layer for other settings than the defaults.
    """

    def __init__(self, kernel: Tensor | Deblur) -> None:
        super().__init__()
        self.layer = kernel if isinstance(kernel, Deblur) else Deblur(kernel)

    def transform(self, item: Any, params: dict[str, Any]) -> Any:
        """Called by torchvision for each part of a sample."""
        if isinstance(item, tv_tensors.Image | tv_tensors.Video):
            return tv_tensors.wrap(self._restore(item), like=item)
        if isinstance(item, tv_tensors.TVTensor):
            return item
        return self._restore(item) if isinstance(item, Tensor) else self._restore_pillow(item)

    def _restore(self, image: Tensor) -> Tensor:
        restored = self.layer(image)
        if image.is_floating_point():
            return restored
        return (restored.clamp(0, 1) * torch.iinfo(image.dtype).max).round().to(image.dtype)

    def _restore_pillow(self, image: Any) -> Any:
        if image.mode in ("P", "1"):  # palette indices are not brightness
            image = image.convert("RGBA" if image.has_transparency_data else "RGB")
        pixels = v2.functional.pil_to_tensor(image)
        colours = len(pixels) - ("A" in image.getbands())
        pixels = torch.cat([self._restore(pixels[:colours]), pixels[colours:]])
        return v2.functional.to_pil_image(pixels, image.mode)
