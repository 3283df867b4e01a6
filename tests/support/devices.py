"""A stand-in for the checks that a real accelerator makes."""

import torch
from torch.overrides import TorchFunctionMode


class OneDevice(TorchFunctionMode):
    """Meta kernels let CPU tensors mix in where CUDA would refuse; this refuses too."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        given = [*args, *(kwargs or {}).values()]
        given += [item for value in given if isinstance(value, list | tuple) for item in value]
        devices = {value.device for value in given if torch.is_tensor(value) and value.ndim}
        assert len(devices) <= 1 or func.__name__ == "_has_compatible_shallow_copy_type", func
        return func(*args, **(kwargs or {}))
