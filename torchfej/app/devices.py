"""Devices and their memory. Importing this does not import torch."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import torch

# torch reports most failed allocations as a plain RuntimeError, each library in its own words.
_NO_MEMORY = "(?i)memoryerror|out of memory|allocate memory|alloc_failed|not enough memory"


def usable_device(name: str) -> "torch.device":
    """The device of this name, in any letter case, or a `ValueError` if it cannot be used."""
    import torch  # not at the top, since `--help` loads this module

    try:
        torch.zeros(1, device=name.lower()).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:  # each backend fails its own way
        raise ValueError(
            f"device: {name!r} is not available here ({torch.cuda.device_count()} CUDA devices "
            "found). Choose cpu, or cuda with at most one worker for each GPU."
        ) from error
    return torch.device(name.lower())


def ask_for_huge_pages() -> None:
    """Before torch is loaded. A large image's temporaries are then far cheaper to fault in."""
    if Path("/sys/kernel/mm/transparent_hugepage").exists():
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")


def is_out_of_memory(error: Exception) -> bool:
    """Whether an error is a failed allocation, on any device."""
    return bool(re.search(_NO_MEMORY, f"{type(error).__name__}: {error}"))
