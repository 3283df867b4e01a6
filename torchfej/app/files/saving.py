"""All that is written for one file: the result, its kernel and the pictures to compare."""

import shutil
from pathlib import Path

from torchfej.app.files import records
from torchfej.app.files.answers import Answer, assembled
from torchfej.app.files.outcome import Outcome, notes_on
from torchfej.app.files.pieces import OpenFile
from torchfej.app.files.views import shown_of, write_comparison, write_views
from torchfej.engine.result import Status
from torchfej.imaging.arguments import region_of
from torchfej.imaging.findings import Remark
from torchfej.io.destination import atomic_path, claim, prepare_directory
from torchfej.io.errors import Caution
from torchfej.io.formats import format_of_suffix
from torchfej.io.kernels import write_grid
from torchfej.io.results import write_source
from torchfej.io.source import Source
from torchfej.io.writing import ANY_TYPE, write_image

# Beyond a type's range by fewer deviations than this, a value is noise and no light.
_SIGNIFICANT = 4


def save(file: OpenFile) -> Outcome:
    """Once every piece has its answer."""
    task, job, outputs = file.task, file.job, file.outputs
    answers = [file.answers[number] for number in range(len(file.places))]
    if all(answer.status is Status.NOT_FINITE for answer in answers):
        if job.mask is None:
            raise ValueError("has no usable values. Export it again.")
        raise ValueError(
            f"has no visible pixel where the mask {job.mask.name} is white. Check the mask."
        )
    records.check_replaceable(outputs)  # again, since the work may have taken hours
    keeps_record = task.spare_stem is not None or job.resume
    for path in (*outputs, *task.extras) if keeps_record else ():
        records.mark_started(path)

    result = assembled(file.source, file.places, answers)
    written, losses = _write_result(file, result, answers)
    if task.kernel:
        losses += _write_kernels(task.kernel, file, answers)
    if task.comparison:
        _write_pictures(task.comparison, file, result)
    notes = [*file.notes, *notes_on(answers, file.source.images[0].white), *losses]
    outcome = Outcome.of(task.source, outputs[0], answers, notes)
    if keeps_record:
        records.mark_started(written[-1])
        records.mark_finished(task, outcome, [*written, *task.extras])
    file.work.remove()
    return outcome


def _write_result(
    file: OpenFile, result: Source, answers: list[Answer]
) -> tuple[list[Path], list[str]]:
    """Gives the files written, and notes."""
    task, depth, outputs, notes = file.task, file.job.depth, file.outputs, list[str]()
    if len(outputs) > 1:
        claim(outputs, inputs=[task.source])  # the plan knew only the first
        notes.append(f"{len(outputs)} images, up to {outputs[-1].name}")
    kind = None if task.is_ome else format_of_suffix(outputs[0])
    if file.job.region:
        lost = ", and is saved without world coordinates or other HDUs" * bool(result.picture.fits)
        if any(page.tiff.tags for page in result.picture.pages):
            lost = ", and is saved without TIFF tags such as coordinates or display ranges"
        notes += ["labels left out"] * any(image.labels for image in result.images)
        result = result.cropped(*region_of(file.job.region, result.images[0].shape[3:]))
        notes.append(f"only the region was restored{lost}")
    elif (depth, kind) == ("same", result.picture.format) and all(a.is_unchanged for a in answers):
        with atomic_path(outputs[0]) as temporary:  # encoding it again could only lose something
            shutil.copyfile(task.source, temporary)
        return outputs, ["the file is a copy"]
    if depth != "float" and _overflows(file, answers):
        if depth != "same":
            notes.append(Caution("values outside 0 to 1 clipped: use --depth float"))
        elif task.is_ome or kind in ANY_TYPE:
            notes.append(Caution("written as floats: its light exceeds the input's integers"))
            depth = "float"
        else:
            notes += write_source(outputs, result, depth, as_ome=False)
            write_source([task.floats], result, "float", as_ome=False)
            kept = f"its brightest light is kept only in {task.floats.name}: {kind} has no floats"
            return [*outputs, task.floats], [*notes, Caution(kept)]
    return outputs, notes + write_source(outputs, result, depth, task.is_ome)


def _overflows(file: OpenFile, answers: list[Answer]) -> bool:
    """Whether the type that is to be written cannot hold some answer."""
    for place, answer in zip(file.places, answers, strict=True):
        image, (low, high) = place.image, answer.extremes
        kind = image.sample_type.kind if file.job.depth == "same" else "u"
        excess = max(high - 1, -low - (kind == "i"))
        if kind != "f" and excess > _SIGNIFICANT * (answer.noise or 0) + 1 / max(image.white, 255):
            return True
    return False


def _write_kernels(path: Path, file: OpenFile, answers: list[Answer]) -> list[str]:
    """One file, or a folder with one for each page."""
    path.unlink(missing_ok=True)
    by_path, series = {path: answers[0]}, {place.settings.series for place in file.places}
    is_shared = len(series) == 1 and all(Remark.SHARED in each.findings for each in answers)
    if len(answers) > 1 and not is_shared:
        path = path.with_suffix(".pages")
        by_path = {path / f"{page}.png": each for page, each in enumerate(answers, 1)}
    notes: dict[str, str] = {}
    for each, answer in by_path.items():
        each.unlink(missing_ok=True)
        if answer.kernel is None:
            continue
        prepare_directory(each.parent)
        if answer.kernel.grid is None:
            write_image(each, answer.kernel.weights / answer.kernel.weights.max(), depth=16)
        else:
            write_grid(each, answer.kernel.grid[0])
        if answer.is_unchanged:
            notes.setdefault("guess", Caution(f"to see the best guess, try --kernel {each}"))
        else:
            notes["estimate"] = f"kernel saved as {path}"
    return list(notes.values())


def _write_pictures(comparison: Path, file: OpenFile, result: Source) -> None:
    """Of the page or stack in the middle of the file."""
    middle = len(file.places) // 2
    place, answer = file.places[middle], file.answers[middle]
    shown = shown_of(file.source, result, place, region_of(file.job.region, place.image.shape[3:]))
    write_comparison(comparison, shown)
    if file.task.views:
        kernel = answer.kernel if file.job.estimates_kernel else place.settings.kernel
        write_views(file.task.views, shown, kernel)
