"""What commands show in a terminal: plain lines, a progress bar, and errors without a traceback."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import TextIO

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from torchfej.app.devices import is_out_of_memory
from torchfej.io.text import plain


class ExitCode(IntEnum):
    """How a command ended. 2 is typer's, for a command line that it cannot parse."""

    SUCCESS = 0
    ERROR = 1
    NOT_FEASIBLE = 3  # everything was written, but a result is a compromise
    INTERRUPTED = 130


def say(text: str, stream: TextIO | None = None) -> None:
    """Print one line as plain text, with control characters spelled out."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    line = plain(text).encode(encoding, "backslashreplace").decode(encoding)
    print(line, file=stream, flush=True)


def complain(text: str) -> None:
    """Print to standard error, as `say` does."""
    say(text, sys.stderr)


class Bar:
    """A progress bar that is on show."""

    def __init__(self, progress: Progress, total: float | None, description: str) -> None:
        self._progress = progress
        self._task = progress.add_task(plain(description), total=total, note="")

    def advance(self, n: float = 1) -> None:
        self._progress.advance(self._task, n)

    def update(
        self, *, completed: float | None = None, note: str | None = None, total: float | None = None
    ) -> None:
        """Set how much is done, the text beside the bar, or how much there is to do."""
        self._progress.update(self._task, completed=completed, total=total)
        if note is not None:
            self._progress.update(self._task, note=plain(note))


@contextmanager
def progress_bar(total: float | None, description: str, *, enabled: bool = True) -> Iterator[Bar]:
    """Show a bar on standard error. If that is no terminal, only its last state is written."""
    progress = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=24),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[note]}", markup=False),
        console=Console(stderr=True),
        refresh_per_second=4,
        redirect_stdout=sys.stdout.isatty(),  # else piped output would move to standard error
        disable=not enabled,
    )
    with progress:
        try:
            yield Bar(progress, total, description)
        except BaseException:
            progress.live.transient = True  # leave only the error's message behind
            raise
        if (task := progress.tasks[0]).total is None:  # it would look as if it had not begun
            progress.update(task.id, total=1, completed=1)


@contextmanager
def errors_as_messages() -> Iterator[None]:
    """End the program with a short message if the user's input is refused or they press Ctrl-C."""
    try:
        yield
    except KeyboardInterrupt:
        complain("Interrupted. The files written so far are whole.")
        raise SystemExit(ExitCode.INTERRUPTED) from None
    except (ValueError, OSError) as error:
        complain(f"error: {error}")
        raise SystemExit(ExitCode.ERROR) from None
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        complain("error: out of memory. Use a smaller image or kernel.")
        raise SystemExit(ExitCode.ERROR) from None
