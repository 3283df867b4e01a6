"""What `--resume` goes by: a small record for each result, in a hidden folder beside it.

One file for each result needs no lock, so any number of workers on any hosts can keep them.
"""

import json
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from torchfej.app.files.task import Outcome, Task
from torchfej.io.destination import atomic_path
from torchfej.io.stores import digest, is_sealed, stamp_of
from torchfej.io.tiff.series import members_of

FOLDER = ".torchfej"
_VERSION = 1


def input_fingerprint(source: Path, settings: str) -> str:
    """Give a text that changes if the file is replaced or edited, or the settings change."""
    return digest(os.path.realpath(source), [*map(stamp_of, members_of(source))], settings)


def is_result(path: Path) -> bool:
    """Whether some run has written this file, or was about to."""
    return _record_of(path).exists()


def check_replaceable(store: Path) -> None:
    """Refuse to write a store over anything but an earlier result, since it may hold any data."""
    if not store.exists() or is_sealed(store):
        return
    # 0.3.0 sealed none, but kept a record of those in a folder, which hold only their levels.
    has_only_levels = all(each.name.isdigit() for each in store.glob("*/"))
    with suppress(OSError, ValueError, LookupError):
        if (
            isinstance(json.loads(_record_of(store).read_bytes())["output_stamp"], list)
            and has_only_levels
        ):
            return
    raise FileExistsError(
        f"{store}: exists, and holds other data than an earlier result. "
        "Choose a new name, or move it away."
    )


def mark_started(output: Path) -> None:
    """Void any earlier record before its result is replaced."""
    _write(output, {})


def mark_finished(task: Task, output: Path, outcome: Outcome) -> None:
    """Record a result that is now whole on the disk."""
    record: dict[str, object] = {
        "fingerprint": task.fingerprint,
        "output_stamp": stamp_of(output),
        "comparison_stamp": stamp_of(task.comparison),
        "kernel_stamp": stamp_of(task.kernel),
        "status": outcome.status,
        "noise": outcome.noise,
        "misfit": outcome.misfit,
        "seconds": outcome.seconds,
        "notes": outcome.notes,
    }
    _write(output, record)


def earlier_outcome(task: Task) -> Outcome | None:
    """Recall how a task ended, if its input, its settings and its files are all as they were."""
    for output in task.possible_outputs:
        # A missing or damaged record only means that the work is done again.
        with suppress(OSError, ValueError, LookupError, TypeError):
            record = json.loads(_record_of(output).read_bytes())
            if _still_holds(record, task, output):
                report = record["noise"], record["seconds"], tuple(record["notes"])
                outcome = Outcome(task.source, record["status"], output, *report, skipped=True)
                return replace(outcome, misfit=record.get("misfit"))  # 0.2.0 kept none
    return None


def _still_holds(record: dict[str, object], task: Task, output: Path) -> bool:
    files = {"output_stamp": output, "comparison_stamp": task.comparison}
    return (
        record["version"] == _VERSION
        and record["fingerprint"] == task.fingerprint
        and record.get("kernel_stamp") == stamp_of(task.kernel)
        and (task.views is None or task.views.after.exists())
        and all(
            path.exists() and record[key] == stamp_of(path) for key, path in files.items() if path
        )
    )


def _record_of(output: Path) -> Path:
    return output.parent / FOLDER / f"{digest(output.name)}.json"


def _write(output: Path, content: dict[str, object]) -> None:
    with atomic_path(_record_of(output)) as temporary:
        temporary.write_text(json.dumps({"version": _VERSION, "output": output.name, **content}))
