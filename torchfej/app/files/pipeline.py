"""One worker's files, from disk to disk. Reading runs a batch ahead, and writing a batch behind."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import torch

from torchfej.app.devices import is_out_of_memory
from torchfej.app.files.answers import Answer
from torchfej.app.files.outcome import Outcome
from torchfej.app.files.pieces import OpenFile, Piece, Setup
from torchfej.app.files.saving import save
from torchfej.app.files.solver import Solver
from torchfej.app.files.task import Task
from torchfej.imaging.blocks import turn_on

# How many batches' worth of unlike pieces may wait for others of their size.
_WAITING_BATCHES = 4
# A CPU solves a larger piece with no other in memory: reading is a trifle beside that work.
_LARGE_PIXELS = 4_000_000


def process(
    tasks: Iterable[Task],
    setup: Setup,
    solver: Solver,
    report: Callable[[Outcome], None],
    hand_out: Callable[[OpenFile], None] | None = None,
) -> None:
    """Restore and write every file. `report` is called once for each, from other threads.

    `hand_out` has other processes do what they can of a file's pieces first.
    """
    failed: dict[Task, Outcome] = {}

    @contextmanager
    def charged_to(task: Task) -> Iterator[None]:
        """The other files are still done. A bug is raised again."""
        try:
            yield
        except Exception as error:
            is_refusal = isinstance(error, OSError | ValueError)
            if not (is_refusal or is_out_of_memory(error)):
                raise
            reason = error if is_refusal else "does not fit in memory. Crop it or split it."
            if failed.setdefault(task, own := Outcome.of_failure(task.source, reason)) is own:
                report(own)

    def read_all() -> Iterator[Piece]:
        for task in tasks:
            with charged_to(task):
                yield from read_one(OpenFile(task, setup))

    def read_one(file: OpenFile) -> Iterator[Piece]:
        if hand_out:
            hand_out(file)
            file.answers = file.work.recall()
        elif file.answers:
            file.notes.append(f"resumed after {len(file.answers)} of {len(file.places)} blocks")
        if not (pending := file.pending):
            report(save(file))
        yield from (file.piece(number) for number in pending if file.task not in failed)

    def write_all(answers: list[tuple[OpenFile, int, Answer | str]]) -> None:
        while answers:
            file, number, answer = answers.pop(0)
            with charged_to(file.task):
                file.accept(number, answer)
                if len(file.answers) == len(file.places):
                    report(save(file))

    def solve(batch: list[Piece]) -> list[tuple[OpenFile, int, Answer | str]]:
        pairs = zip(batch, solver.solve(batch), strict=True)
        return [(piece.file, piece.number, answer) for piece, answer in pairs]

    batches = in_batches(read_all(), solver.batch_size)

    def read_ahead() -> Callable[[], list[Piece]]:
        next_batch = partial(next, batches, list[Piece]())
        # Other processes are waited for in this thread, where Ctrl-C arrives.
        return next_batch if hand_out else reader.submit(next_batch).result

    with side_thread() as reader, side_thread() as writer:
        reading, writing = read_ahead(), writer.submit(write_all, [])
        while batch := reading():
            if solver.device.type == "cpu" and batch[0].pixel_count > _LARGE_PIXELS:
                writing.result()
                answers, reading = solve(batch), read_ahead()
            else:
                reading, answers = read_ahead(), solve(batch)
                writing.result()
            writing = writer.submit(write_all, answers)
        writing.result()


def side_thread() -> ThreadPoolExecutor:
    """One in which torch works alone.

    A team of its own would leave OpenMP more threads than cores. It then lets them sleep between
    operations, and waking them doubles the solver's time on a small image.
    """
    threads, pool = torch.get_num_threads(), ThreadPoolExecutor(1)
    pool.submit(torch.get_num_threads)  # a thread's first call would undo its setting
    pool.submit(torch.set_num_threads, 1).result()
    torch.set_num_threads(threads)  # for the threads that start later
    return pool


def in_batches(pieces: Iterable[Piece], size_for: Callable[[Piece], int]) -> Iterator[list[Piece]]:
    """Group pieces of one shape and equal settings, and hold only a bounded number of pixels."""
    waiting: dict[object, list[Piece]] = defaultdict(list)

    def fullness(kind: object) -> float:
        return len(waiting[kind]) / size_for(waiting[kind][0])

    for piece in pieces:
        kind = piece.pixels.shape, piece.settings, piece.block is None
        waiting[kind].append(piece)
        if fullness(kind) >= 1:
            yield waiting.pop(kind)
        while sum(map(fullness, waiting)) > _WAITING_BATCHES:
            yield waiting.pop(next(iter(waiting)))
    while waiting:
        yield waiting.pop(next(iter(waiting)))


def restore_share(file: OpenFile, numbers: Iterable[int], solver: Solver) -> None:
    """Leave the answers for some pieces in the file's work folder, where `process` finds them."""
    for batch in in_batches(map(file.piece, numbers), solver.batch_size):
        with turn_on(solver.device):
            answers = solver.solve(batch)
        for piece, answer in zip(batch, answers, strict=True):
            file.accept(piece.number, answer, on_disk=True)
