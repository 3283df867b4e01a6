"""One worker's files, from disk to disk. Reading runs a batch ahead, and writing a batch behind."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

import torch

from torchfej.app.config.deblur import DeblurJob
from torchfej.app.devices import is_out_of_memory
from torchfej.app.files.kernel import Blur
from torchfej.app.files.masks import Mask
from torchfej.app.files.pieces import OpenFile, Piece, Restored, read_pieces
from torchfej.app.files.saving import save
from torchfej.app.files.solver import Solver
from torchfej.app.files.task import Outcome, Task
from torchfej.engine.result import Status
from torchfej.io.depth import Depth
from torchfej.io.microscopy.opening import microscopy_module

# How many batches' worth of unlike pieces may wait for others of their size.
_WAITING_BATCHES = 4
# A CPU solves a larger image with no other file in memory: reading is a trifle beside that work.
_LARGE_PIXELS = 4_000_000


def process(
    tasks: Iterable[Task],
    job: DeblurJob,
    blur: Blur,
    mask: Mask | None,
    device: torch.device,
    report: Callable[[Outcome], None],
    progress: Callable[[float], None] = lambda files: None,
) -> None:
    """Restore and write every file. `report` is called once for each, from other threads.

    `progress` is told how much of the files in the solver is done, counted in files.
    """
    solver, tasks = Solver(job, device, progress), list(tasks)
    for task in (each for each in tasks if each.work_fingerprint):
        try:
            volumes = microscopy_module(task.source, "torchfej.app.volumes.file")
            report(volumes.restore_file(task, job, blur, device, progress))
        except Exception as error:
            report(_failure(task, error))

    def read_all() -> Iterator[Piece]:
        for task in (each for each in tasks if not each.work_fingerprint):
            try:
                yield from read_pieces(task, job, blur, mask)
            except Exception as error:
                report(_failure(task, error))

    def write_all(files: list[OpenFile]) -> None:
        while files:
            report(_finish(files.pop(0), job.depth))

    batches = in_batches(read_all(), solver.batch_size)

    def next_batch() -> list[Piece]:
        return next(batches, [])

    with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(1) as writer:
        reading = reader.submit(next_batch)
        writing = writer.submit(write_all, [])
        while batch := reading.result():
            if device.type == "cpu" and batch[0].pixel_count > _LARGE_PIXELS:
                writing.result()
                complete = _solve(batch, solver)
                reading = reader.submit(next_batch)
            else:
                reading = reader.submit(next_batch)
                complete = _solve(batch, solver)
                writing.result()
            writing = writer.submit(write_all, complete)
        writing.result()


def in_batches(pieces: Iterable[Piece], size_for: Callable[[Piece], int]) -> Iterator[list[Piece]]:
    """Group pieces of one shape, kind and kernel, and hold only a bounded number of pixels."""
    waiting: dict[object, list[Piece]] = defaultdict(list)

    def fullness(kind: object) -> float:
        return len(waiting[kind]) / size_for(waiting[kind][0])

    for piece in pieces:
        kind = (
            piece.image.shape,
            piece.value_range,
            piece.kernel,
            piece.channels,
            piece.light,
            piece.white,
            piece.is_in_a_series and piece.file,
        )
        waiting[kind].append(piece)
        if fullness(kind) >= 1:
            yield waiting.pop(kind)
        while sum(map(fullness, waiting)) > _WAITING_BATCHES:
            yield waiting.pop(next(iter(waiting)))
    while waiting:
        yield waiting.pop(next(iter(waiting)))


def _solve(batch: list[Piece], solver: Solver) -> list[OpenFile]:
    """Hand each piece's answer to its file, and list the files that this completes."""
    complete = []
    for piece, answer in zip(batch, solver.solve(batch), strict=True):
        piece.file.answers[piece.group] = answer
        if piece.file.is_complete:
            complete.append(piece.file)
    return complete


def _finish(file: OpenFile, depth: Depth) -> Outcome:
    task = file.task
    answers = (file.answers[group] for group in file.groups)
    results = [answer for answer in answers if isinstance(answer, Restored)]
    if reasons := [answer for answer in file.answers.values() if isinstance(answer, str)]:
        return Outcome.of_failure(task.source, reasons[0])
    if all(result.status is Status.NOT_FINITE for result in results):
        return Outcome.of_failure(task.source, "has no usable values. Export it again.")
    try:
        return save(file, results, depth)
    except Exception as error:
        return _failure(task, error)


def _failure(task: Task, error: Exception) -> Outcome:
    """Charge an error to its file, so that the others are still done. A bug is raised again."""
    if isinstance(error, OSError | ValueError):
        return Outcome.of_failure(task.source, error)
    if is_out_of_memory(error):
        return Outcome.of_failure(task.source, "does not fit in memory. Crop it or split it.")
    raise error
