"""The small U-Net behind the learned prior."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

STEPS = 6
"""How often the network is applied to one image."""

ALIGNMENT = 8
"""Sides must be multiples of this: the network halves them three times."""

# Orthonormal, so white noise stays white; a grey image takes the place of the first row.
_OPPONENT = (
    (3**-0.5, 3**-0.5, 3**-0.5),
    (2**-0.5, 0.0, -(2**-0.5)),
    (6**-0.5, -2 * 6**-0.5, 6**-0.5),
)


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)

    def forward(self, features: Tensor) -> Tensor:
        return self.second(self.first(features).relu_()).add_(features)


class Network(nn.Module):
    """Removes noise of a given level from a grey or an RGB image.

    It sees the image in units of that level, through filters that sum to zero, so
    ``f(a x + b, a level) = a f(x, level) + b``: neither scale nor offset matters, and bfloat16
    spends its few digits on detail. Each call hands its features to the next one.
    """

    def __init__(self) -> None:
        super().__init__()
        fine, middle, coarse = 48, 64, 96
        self.head = nn.Parameter(torch.randn(fine, 3, 6, 6) / 12)
        self.colour_bias = nn.Parameter(torch.zeros(2, fine))
        self.step_bias = nn.Parameter(torch.zeros(STEPS, fine))
        self.carry = nn.Parameter(torch.zeros(STEPS, fine, 1, 1))
        self.encode_fine, self.decode_fine = _Block(fine), _Block(fine)
        self.encode_middle, self.decode_middle = _Block(middle), _Block(middle)
        self.bottom = nn.Sequential(_Block(coarse), _Block(coarse))
        self.down_fine = nn.Conv2d(fine, middle, 2, stride=2, bias=False)
        self.down_middle = nn.Conv2d(middle, coarse, 2, stride=2, bias=False)
        self.up_middle = nn.ConvTranspose2d(coarse, middle, 2, stride=2, bias=False)
        self.up_fine = nn.ConvTranspose2d(middle, fine, 2, stride=2, bias=False)
        self.tail = nn.Parameter(torch.zeros(3 * 4, fine, 3, 3))
        # Per step, for the solver: see `plug_and_play.with_network`.
        self.schedule = nn.Parameter(torch.zeros(STEPS, 4))

    def forward(
        self, image: Tensor, level: Tensor, step: int = 0, memory: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the clean image, and the ``memory`` for the next step.

        ``image`` is (B, C, H, W) and ``level`` is (B, 1, 1, 1). Unless there are three channels,
        each is taken as a grey image. The convolutions after the first run in the dtype of their
        weights, or as autocast decides.
        """
        if image.shape[1] not in (1, 3):
            levels = level.expand(-1, image.shape[1], 1, 1).flatten(0, 1)[:, None]
            planes, memory = self(image.flatten(0, 1)[:, None], levels, step, memory)
            return planes.view_as(image), memory
        features = self._analyse(image / level, step).to(self.tail.dtype)
        if torch.is_autocast_enabled(image.device.type):
            features = features.to(torch.get_autocast_dtype(image.device.type))
        if memory is not None:
            features = features.addcmul_(memory, self.carry[step].to(memory.dtype))
        fine = self.encode_fine(features)
        middle = self.encode_middle(self.down_fine(fine))
        middle = self.up_middle(self.bottom(self.down_middle(middle))).add_(middle)
        fine = self.decode_fine(self.up_fine(self.decode_middle(middle)).add_(fine))
        noise = F.pixel_shuffle(F.conv2d(fine, self._tail_for(image.shape[1]), padding=1), 2)
        return torch.addcmul(image, noise.to(image.dtype), level, value=-1), fine

    def _analyse(self, image: Tensor, step: int) -> Tensor:
        is_colour = image.shape[1] == 3
        with torch.autocast(image.device.type, enabled=False):
            weight = self.head - self.head.mean((2, 3), keepdim=True)
            if is_colour:
                weight = torch.einsum("ochw,cd->odhw", weight, weight.new_tensor(_OPPONENT))
            else:
                weight = weight[:, :1]
            bias = self.colour_bias[int(is_colour)] + self.step_bias[step]
            padded = F.pad(image.to(weight.dtype), (2, 2, 2, 2), mode="replicate")
            # `to` also rewrites the strides of a one-channel tensor, which sets the output's.
            padded = padded.to(memory_format=torch.channels_last)
            return F.conv2d(padded, weight, bias, stride=2)

    def _tail_for(self, channels: int) -> Tensor:
        if channels == 1:
            return self.tail[:4]
        by_colour = self.tail.unflatten(0, (3, 4))
        return torch.einsum("cpihw,cd->dpihw", by_colour, self.tail.new_tensor(_OPPONENT)).flatten(
            0, 1
        )
