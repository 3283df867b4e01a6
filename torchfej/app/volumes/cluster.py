"""Running blocks: here, or on the workers of a dask cluster that sees the same files."""

from collections import Counter
from collections.abc import Iterator, Sequence

import torch

from torchfej.app.huge_pages import ask_for_huge_pages
from torchfej.app.volumes.work import Work

_PATIENCE = 20  # seconds to reach the scheduler


def run_all(works: Sequence[Work], device: torch.device, scheduler: str | None) -> Iterator[None]:
    """Yield once for each block that is done. The blocks of a worker that dies go to another."""
    if scheduler is None:
        for work in works:
            work.run(device)
            yield
        return
    import distributed

    try:
        client = distributed.Client(scheduler, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(
            f"no dask scheduler answers at {scheduler}. Check the address, or leave it out."
        ) from error
    with client:
        client.run(ask_for_huge_pages, on_error="ignore")
        on_host, ranks = Counter[str](), {}
        for address, worker in sorted(client.scheduler_info(n_workers=-1)["workers"].items()):
            ranks[address] = on_host[worker["host"]]
            on_host[worker["host"]] += 1
        futures = [client.submit(_on_a_worker, _Sealed(w), ranks, pure=False) for w in works]
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                yield future.result()
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise OSError(
                "the cluster lost its workers or its scheduler. If memory ran out, give a smaller "
                "--tile. Run it again to go on from the blocks that are done."
            ) from error


class _Sealed:
    """dask would take a dataclass apart to look for other tasks in it."""

    def __init__(self, work: Work) -> None:
        self.work = work


def _on_a_worker(sealed: _Sealed, ranks: dict[str, int]) -> None:
    import distributed

    worker, gpus = distributed.get_worker(), torch.cuda.device_count()
    # torch must not also spread each of a worker's blocks over all cores.
    torch.set_num_threads(1)
    rank = ranks.get(worker.address, len(ranks))
    sealed.work.run(f"cuda:{rank % gpus}" if gpus else "cpu")
