"""The processes that torchrun started: each takes a share, and the first keeps the books."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any, TypeVar

import torch
from torch import distributed

from torchfej.app.devices import usable_device
from torchfej.app.files.outcome import Outcome

T = TypeVar("T")

# A worker is silent for as long as its image takes. Its death closes its socket, and shows at once.
_PATIENCE = timedelta(days=7)


class Team:
    """The processes of a `torch.distributed` group, or else this one alone."""

    def __init__(self, rank: int = 0, size: int = 1, group: Any = None) -> None:
        self.rank, self.size, self._group = rank, size, group
        self.leads = rank == 0  # it plans, prints and writes the report
        self._sending = threading.Lock()
        self._others = list(range(1, size))

    def from_leader(self, make: Callable[[], T]) -> T:
        """Have the leader work something out, and give it to all. Its error is raised in all."""
        made: Any
        try:
            made = make() if self.leads else self._receive(0)
        except (OSError, ValueError) as error:
            made = error
        for rank in self._others if self.leads else ():
            with suppress(ConnectionError):  # the summary lists the files that it left undone
                self._send(made, rank)
        if isinstance(made, Exception):
            raise made
        return made

    @contextmanager
    def reporting(self, show: Callable[[Outcome], None]) -> Iterator[Callable[[Outcome], None]]:
        """Give a function that passes an outcome to the leader's `show`.

        The leader leaves the block only when every other process has left it, or has died.
        """
        if not self.leads:
            yield lambda outcome: self._send(outcome, 0)
            self._send(None, 0)
            return
        listeners = [
            threading.Thread(target=self._listen, args=(rank, show), daemon=True)
            for rank in range(1, self.size)
        ]
        for listener in listeners:
            listener.start()
        yield show
        for listener in listeners:
            listener.join()

    def _listen(self, rank: int, show: Callable[[Outcome], None]) -> None:
        try:
            while outcome := self._receive(rank):
                show(outcome)
        except ConnectionError:
            self._others.remove(rank)

    def _send(self, message: object, rank: int) -> None:
        with self._sending, _contact():
            distributed.send_object_list([message], dst=rank, group=self._group)

    def _receive(self, rank: int) -> Any:
        parcel = [None]
        with _contact():
            distributed.recv_object_list(parcel, src=rank, group=self._group)
        return parcel[0]


@contextmanager
def joined(device: torch.device) -> Iterator[Team]:
    """Join the other processes that torchrun started, if there are any."""
    if not _has_peers():
        yield Team()
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    with _contact():
        distributed.init_process_group("gloo")  # only small objects pass, and no tensors
        group = distributed.new_group(timeout=_PATIENCE)
    yield Team(distributed.get_rank(), distributed.get_world_size(), group)
    distributed.destroy_process_group()  # not after an error, when it could wait for the dead


def choose_device(name: str | None) -> torch.device:
    """The one named, else this worker's own GPU if there is one, else the CPU."""
    name = (name or ("cuda" if torch.cuda.is_available() else "cpu")).lower()
    if name == "cuda" and _has_peers():
        return usable_device(f"cuda:{os.environ['LOCAL_RANK']}")
    device = usable_device(name)
    if device.type == "cuda" and _has_peers() and int(os.environ["LOCAL_WORLD_SIZE"]) > 1:
        raise ValueError(f"device: several workers cannot share {device}. Choose cuda.")
    return device


def _has_peers() -> bool:
    launched = distributed.is_available() and distributed.is_torchelastic_launched()
    return launched and int(os.environ["WORLD_SIZE"]) > 1


@contextmanager
def _contact() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise ConnectionError(
            "lost contact with another worker. See its messages, then run again with --resume."
        ) from error
