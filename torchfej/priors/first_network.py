"""Layers saved by 0.2.0 look for the network of 0.1.0 here."""

from torchfej.legacy.first_network import FirstNetwork as FirstNetwork
