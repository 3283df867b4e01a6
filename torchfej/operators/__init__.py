"""Linear maps with exact adjoints."""

from torchfej.operators import matrices  # noqa: F401, which lets `as_operator` take a matrix
