"""Which network the weights of an earlier release are for. Their files state no version."""

from torchfej.priors.schedule import Network
from torchfej.priors.unet import Weights
from torchfej.stored.first_network import FirstNetwork
from torchfej.stored.second_network import SecondNetwork
from torchfej.stored.third_network import ThirdLargeNetwork, ThirdNetwork


def version_of(weights: Weights) -> int:
    return 1 if "change_head" in weights else 2 if "gaps" in weights else 3


def network_of(version: int, weights: Weights) -> type[Network]:
    if "closing_schedule" in weights:
        return ThirdLargeNetwork
    return {1: FirstNetwork, 2: SecondNetwork, 3: ThirdNetwork}[version]
