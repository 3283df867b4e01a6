"""A setting of torch's allocator. It is read once, so this module must not import torch."""

import os
from pathlib import Path


def ask_for_huge_pages() -> None:
    """A large image's temporaries are then far cheaper to fault in."""
    if Path("/sys/kernel/mm/transparent_hugepage").exists():
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
