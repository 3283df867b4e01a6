"""All that is written for one file: the result, its kernel and the pictures to compare."""

import shutil
from pathlib import Path

from torch import Tensor

from torchfej.app.files import records
from torchfej.app.files.answers import Answer, assembled
from torchfej.app.files.mosaic import on_pixels
from torchfej.app.files.outcome import Outcome, outcome_of
from torchfej.app.files.pieces import OpenFile
from torchfej.app.files.views import Shown, write_comparison, write_views
from torchfej.engine.result import Status
from torchfej.imaging.arguments import region_of
from torchfej.imaging.findings import BestKernel, Remark
from torchfej.io.destination import atomic_path, claim, prepare_directory
from torchfej.io.errors import Caution
from torchfej.io.formats import format_of_suffix
from torchfej.io.grids import as_sheet, write_grid
from torchfej.io.results import is_zarr, write_source
from torchfej.io.source import Source
from torchfej.io.writing import ANY_TYPE, write_image

# Beyond a type's range by fewer deviations than this, a value is noise and no light.
_SIGNIFICANT = 4


def save(file: OpenFile) -> Outcome:
    """Once every piece has its answer."""
    task, job, outputs = file.task, file.job, file.outputs
    answers = [file.answers[number] for number in range(len(file.places))]
    if all(answer.status is Status.NOT_FINITE for answer in answers):
        where = f"where the mask {job.mask.name} is white. Check the mask" if job.mask else ""
        raise ValueError(
            f"has no visible pixel {where}." if where else "has no usable values. Export it again."
        )
    for store in filter(is_zarr, outputs):  # again, since the work may have taken hours
        records.check_replaceable(store)
    keeps_record = task.spare_stem is not None or job.resume
    extras = [path for path in (task.comparison, task.kernel) if path]
    for path in (*outputs, *extras) if keeps_record else ():
        records.mark_started(path)

    result, notes = assembled(file.source, file.places, answers), list(file.notes)
    if count := sum(answer.not_finite for answer in answers):
        notes.append(f"{count:,} NaN or infinite values treated as unobserved")
    written, losses = _write_result(file, result, answers)
    if task.kernel:
        losses += _write_kernels(task.kernel, file, answers)
    if task.comparison or task.views:
        _write_pictures(file, result)
    white = file.source.images[0].white
    outcome = outcome_of(task.source, outputs[0], answers, white, notes, losses)
    if keeps_record:
        records.mark_started(written[-1])
        records.mark_finished(task, outcome, [*written, *extras])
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
        has_coordinates = result.picture.fits or any(p.tiff.tags for p in result.picture.pages)
        lost = ", and is saved without world coordinates or other HDUs" if has_coordinates else ""
        notes += ["labels left out"] * any(image.labels for image in result.images)
        result = result.cropped(*region_of(file.job.region, result.images[0].shape[3:]))
        notes.append(f"only the region was restored{lost}")
    elif (depth, kind) == ("same", result.picture.format) and all(a.is_unchanged for a in answers):
        with atomic_path(outputs[0]) as temporary:  # encoding it again could only lose something
            shutil.copyfile(task.source, temporary)
        return outputs, ["the file is a copy"]
    if depth == "float" or not _overflows(file, answers):
        pass
    elif depth != "same":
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
        image, (low, high) = file.source.images[place.image], answer.extremes
        kind = image.sample_type.kind if file.job.depth == "same" else "u"
        excess = max(high - 1, -low - (kind == "i"))
        if kind != "f" and excess > _SIGNIFICANT * (answer.noise or 0) + 1 / max(image.white, 255):
            return True
    return False


def _kernel_of(file: OpenFile, answer: Answer) -> Tensor | None:
    """On the file's own pixels. Those of a blur that varies come side by side."""
    guesses = (each.kernel[None].cpu() for each in answer.findings if isinstance(each, BestKernel))
    kernel = next(guesses, None) if answer.is_unchanged else answer.kernel
    if kernel is None:
        return None
    if answer.grid is not None and not file.mosaic:
        return as_sheet(answer.grid)
    return on_pixels(kernel) if file.mosaic else kernel


def _write_kernels(path: Path, file: OpenFile, answers: list[Answer]) -> list[str]:
    """One file, or a folder with one for each page."""
    path.unlink(missing_ok=True)
    series = {place.settings.series for place in file.places}
    if len(answers) == 1 or (
        len(series) == 1 and all(Remark.SHARED in a.findings for a in answers)
    ):
        by_path = {path: answers[0]}
    else:
        path = path.with_suffix(".pages")
        by_path = {path / f"{page}.png": each for page, each in enumerate(answers, 1)}
    notes: dict[bool, str] = {}
    for each, answer in by_path.items():
        each.unlink(missing_ok=True)
        if (kernel := _kernel_of(file, answer)) is None:
            continue
        prepare_directory(each.parent)
        guess = Caution(f"to see the best guess, try --kernel {each}")
        notes.setdefault(
            answer.is_unchanged, guess if answer.is_unchanged else f"kernel saved as {path}"
        )
        if answer.grid is None or file.mosaic:
            write_image(each, kernel / kernel.max(), depth=16)
        else:
            write_grid(each, answer.grid)
    return list(notes.values())


def _write_pictures(file: OpenFile, result: Source) -> None:
    """Of the page or stack in the middle of the file."""
    task, middle = file.task, len(file.places) // 2
    place = file.places[middle]
    part = place.whole[0], *region_of(file.job.region, file.source.images[place.image].shape[3:])
    shown = Shown.of(file.source, result, place.image, place.time, place.channels, part)
    if task.comparison:
        write_comparison(task.comparison, shown)
    if task.views:
        given = place.settings.kernel.for_deblur
        kernel = given[0] if isinstance(given, Tensor) else as_sheet(given.kernels)
        is_estimated = file.job.estimates_kernel
        write_views(
            task.views, shown, _kernel_of(file, file.answers[middle]) if is_estimated else kernel
        )
