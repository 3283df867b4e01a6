"""What `--resume` goes by: a small record for each result, in a hidden folder beside it.

One file for each result needs no lock, so any number of workers on any hosts can keep them. A
record of an earlier release only shows that its file is a result: the work is done again.
"""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from torchfej.app.files.outcome import SKIPPED, Outcome
from torchfej.app.files.task import Task
from torchfej.io.destination import atomic_path
from torchfej.io.results import is_zarr
from torchfej.io.stores import digest, is_sealed, stamp_of

FOLDER = ".torchfej"
_VERSION = 2
_FIELDS = ("status", "noise", "seconds", "notes", "misfit")


def input_fingerprint(files: Iterable[Path], settings: str) -> str:
    """A text that changes if one of the files is replaced or edited, or the settings change."""
    return digest([(os.path.realpath(file), stamp_of(file)) for file in files], settings)


def is_result(path: Path) -> bool:
    """Whether some run has written this file, or was about to."""
    return _record_of(path).exists()


def check_replaceable(outputs: list[Path]) -> None:
    """Refuse to write a store over anything but an earlier result, since it may hold any data."""
    for store in (path for path in outputs if is_zarr(path) and path.exists()):
        # 0.3.0 sealed none, but kept a record of those in a folder, which hold only their levels.
        with suppress(OSError, ValueError):
            has_only_levels = all(each.name.isdigit() for each in store.glob("*/"))
            if has_only_levels and "output_stamp" in json.loads(_record_of(store).read_bytes()):
                continue
        if not is_sealed(store):
            raise FileExistsError(
                f"{store}: exists, and holds other data than an earlier result. "
                "Choose a new name, or move it away."
            )


def mark_started(output: Path) -> None:
    """Before a file is written. Whether an earlier record still holds, its stamps will tell."""
    if not is_result(output):
        _write(output, {})


def mark_finished(task: Task, outcome: Outcome, files: list[Path]) -> None:
    """Record a result whose files are now whole on the disk."""
    stamps = {os.path.relpath(path, files[0].parent): stamp_of(path) for path in files}
    report = {name: getattr(outcome, name) for name in _FIELDS}
    _write(files[0], {"fingerprint": task.fingerprint, "files": stamps, **report})


def earlier_outcome(task: Task) -> Outcome | None:
    """Recall how a task ended, if its input, its settings and its files are all as they were."""
    pictures = task.comparison, task.views and task.views.after
    if not all(path.exists() for path in pictures if path):
        return None
    for output in task.possible_outputs:
        # A missing or damaged record only means that the work is done again.
        with suppress(OSError, ValueError, LookupError, TypeError):
            record = json.loads(_record_of(output).read_bytes())
            if (record["version"], record["fingerprint"]) == (_VERSION, task.fingerprint) and all(
                stamp_of(output.parent / name) == stamp for name, stamp in record["files"].items()
            ):
                report = {name: record[name] for name in _FIELDS}
                return Outcome(task.source, output=output, fate=SKIPPED, **report)
    return None


def _record_of(output: Path) -> Path:
    return output.parent / FOLDER / f"{digest(output.name)}.json"


def _write(output: Path, content: dict[str, object]) -> None:
    with atomic_path(_record_of(output)) as temporary:
        temporary.write_text(json.dumps({"version": _VERSION, "output": output.name, **content}))
