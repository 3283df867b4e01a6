"""Only until its importers have moved to `unet`."""

from torch import nn

from torchfej.priors.unet import ALIGNMENT

__all__ = ["ALIGNMENT"]
Block = Phase = Network = _Phase = nn.Module
