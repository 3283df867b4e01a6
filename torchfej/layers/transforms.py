"""Deblurring inside a torchvision pipeline. Importing this module imports torchvision."""

from typing import Any

import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchfej.layers.modules import Deblur

# Palette indices and hues are not amounts of light.
_CONVERTED_MODES = ("1", "P", "PA", "HSV", "LAB")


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
        if isinstance(item, (tv_tensors.Image, tv_tensors.Video)):
            return tv_tensors.wrap(self._restore(item), like=item)
        if isinstance(item, tv_tensors.TVTensor):
            return item
        return self._restore(item) if isinstance(item, Tensor) else self._restore_pillow(item)

    def _needs_transform_list(self, flat_inputs: list[Any]) -> list[bool]:
        # torchvision takes the first plain tensor for the image, even if it is a label.
        return super()._needs_transform_list([None if _is_label(i) else i for i in flat_inputs])

    def _restore(self, image: Tensor) -> Tensor:
        restored = self.layer(image)
        if image.is_floating_point():
            return restored
        return (restored.clamp(0, 1) * torch.iinfo(image.dtype).max).round().to(image.dtype)

    def _restore_pillow(self, image: Any) -> Any:
        if image.mode in _CONVERTED_MODES:
            image = image.convert("RGBA" if image.has_transparency_data else "RGB")
        elif image.mode == "I;16B":
            image = image.convert("I").convert("I;16")
        pixels = v2.functional.pil_to_tensor(image).contiguous()
        colours = len(pixels) - ("A" in image.getbands())
        pixels = torch.cat([self._restore(pixels[:colours]), pixels[colours:]])
        restored = image.copy()
        restored.frombytes(pixels.movedim(0, -1).numpy().tobytes())
        return restored


def _is_label(item: Any) -> bool:
    return type(item) is Tensor and (item.ndim < 2 or item.dtype in (torch.int64, torch.bool))
