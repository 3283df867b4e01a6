"""Limits that the operating system puts on this process for a while."""

from contextlib import contextmanager

import pytest


@contextmanager
def full_disk(room):
    """No file can grow past `room` bytes. As on a full disk, the write that gets there is short."""
    resource = pytest.importorskip("resource")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
