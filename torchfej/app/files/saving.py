"""All that is written for one file: the result, its kernel and the pictures to compare."""

import shutil
from pathlib import Path

from torchfej.app.files import records
from torchfej.app.files.outcome import outcome_of
from torchfej.app.files.pieces import OpenFile, Restored
from torchfej.app.files.task import Outcome
from torchfej.app.files.views import Shown, write_comparison, write_views
from torchfej.imaging.findings import Remark
from torchfej.io.depth import Depth, with_depth
from torchfej.io.destination import atomic_path, prepare_directory
from torchfej.io.formats import format_of_suffix
from torchfej.io.grids import write_grid
from torchfej.io.writing import write_image, write_picture


def save(file: OpenFile, results: list[Restored], depth: Depth) -> Outcome:
    """`results` are in the order of the file's pieces."""
    task, restored = file.task, file.restored_picture()
    written = with_depth(restored, depth)
    if task.fingerprint:
        for path in filter(None, (file.output, task.comparison, task.kernel)):
            records.mark_started(path)
    is_same_kind = depth == "same" and format_of_suffix(file.output) == file.picture.format
    if is_same_kind and not file.is_cut and all(result.is_unchanged for result in results):
        with atomic_path(file.output) as temporary:  # encoding it again could only lose something
            shutil.copyfile(task.source, temporary)
        notes = ["the file is a copy"]
    else:
        notes = list(write_picture(file.output, written))
    if task.kernel:
        notes += _write_kernels(task.kernel, file, results)
    if task.comparison or task.views:
        middle = len(results) // 2
        shown = Shown.of_pages(file.picture, restored, file.groups[middle])
        if task.comparison:
            write_comparison(task.comparison, shown)
        if task.views:
            write_views(task.views, shown, file.kernel_of(results[middle]))
    outcome = outcome_of(file, results, written, notes)
    if task.fingerprint:
        records.mark_finished(task, file.output, outcome)
    return outcome


def _write_kernels(path: Path, file: OpenFile, results: list[Restored]) -> list[str]:
    """One file, or a folder with one for each page. What was left unchanged has none."""
    path.unlink(missing_ok=True)
    if len(results) == 1 or all(Remark.SHARED in each.findings for each in results):
        by_path = {path: results[0]}
    else:
        path = path.with_suffix(".pages")
        by_path = {path / f"{page}.png": each for page, each in enumerate(results, 1)}
    for each, result in by_path.items():
        each.unlink(missing_ok=True)
        if (kernel := file.kernel_of(result)) is None:
            continue
        prepare_directory(each.parent)
        if result.grid is None or file.mosaic:
            write_image(each, kernel / kernel.max(), depth=16)
        else:
            write_grid(each, result.grid)
    return [] if all(each.is_unchanged for each in results) else [f"kernel saved as {path}"]
