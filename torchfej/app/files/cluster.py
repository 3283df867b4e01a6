"""Handing out a file's pieces to the workers of a dask cluster that sees the same paths."""

import sys
from collections.abc import Callable, Iterable
from functools import lru_cache
from urllib.parse import urlsplit

import torch

from torchfej.app.config.deblur import DeblurJob
from torchfej.app.devices import ask_for_huge_pages, usable_device
from torchfej.app.files.pieces import OpenFile, Setup
from torchfej.app.files.pipeline import restore_share
from torchfej.app.files.solver import Solver
from torchfej.app.files.task import Task

_PATIENCE = 20  # seconds to reach the scheduler


def hand_out(progress: Callable[[float], None], file: OpenFile) -> None:
    """Return when all are done. The pieces of a worker that dies go to another."""
    job, task = file.job.with_absolute_paths(), file.task
    task = task._replace(source=task.source.absolute(), output=task.output.absolute())
    try:
        import distributed

        client = distributed.Client(job.scheduler, timeout=_PATIENCE, set_as_default=False)
    except ImportError as error:
        raise OSError('needs dask. Install it with: pip install "torchfej[microscopy]"') from error
    except (OSError, ValueError) as error:
        raise OSError(
            f"no dask scheduler answers at {job.scheduler}. Check the address, or leave it out."
        ) from error
    with client:
        client.run(ask_for_huge_pages, on_error="ignore")
        # A closure, since dask would take a dataclass apart to look for other tasks in it.
        futures = client.map(lambda n: _on_a_worker(job, task, n), file.pending, pure=False)
        try:
            for done, future in enumerate(distributed.as_completed(futures, loop=client.loop), 1):
                future.result()
                progress(done / len(futures))
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise OSError(
                "the cluster lost its workers or its scheduler. If memory ran out, give a smaller "
                "--tile. Run it again to go on from the blocks that are done."
            ) from error


def device_of_worker(name: str | None, address: str, peers: Callable[[], Iterable[str]]) -> str:
    """The device named, or else the worker's own GPU. Those of one host take them in turn."""
    name = (name or ("cuda" if torch.cuda.is_available() else "cpu")).lower()
    if name != "cuda" or "dask_cuda" in sys.modules:  # which shows each worker its own as the first
        return name
    host = urlsplit(address).hostname
    on_host = sorted(each for each in {address, *peers()} if urlsplit(each).hostname == host)
    return f"cuda:{on_host.index(address) % max(torch.cuda.device_count(), 1)}"


def _on_a_worker(job: DeblurJob, task: Task, number: int) -> None:
    import distributed

    torch.set_num_threads(1)  # or torch would spread each of a worker's pieces over all cores
    address = distributed.get_worker().address
    name = device_of_worker(job.device, address, lambda: distributed.get_client().nthreads())
    restore_share(_opened(job, task), [number], Solver(job, usable_device(name)))


@lru_cache(1)
def _opened(job: DeblurJob, task: Task) -> OpenFile:
    return OpenFile(task, Setup(job))
