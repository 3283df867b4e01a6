"""Everything that is decided before the first image is read: what to do, and where it goes."""

import mimetypes
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from torchfej import __version__
from torchfej.app.config.deblur import DeblurJob
from torchfej.app.files import records
from torchfej.app.files.inputs import find_inputs
from torchfej.app.files.naming import output_names, without_number
from torchfej.app.files.outcome import Outcome
from torchfej.app.files.pieces import Setup
from torchfej.app.files.task import Task
from torchfej.app.files.views import Views
from torchfej.io.destination import claim, is_same_file, prepare_directory
from torchfej.io.formats import (
    OF_MICROSCOPES,
    READABLE_SUFFIXES,
    SUFFIXES,
    format_of_content,
    format_of_suffix,
)
from torchfej.io.results import is_zarr
from torchfej.io.stores import digest
from torchfej.io.tiff.series import is_described_in_place, members_of
from torchfej.io.writing import ANY_TYPE, writable_format

_REPORT, _PAGE = "report.csv", "report.html"
_COMPARISONS, _KERNELS, _VIEWS = "comparisons", "kernels", "report-files"
# Every other setting joins the fingerprint, so that a new one cannot be forgotten.
_WITHOUT_EFFECT = {"inputs", "out", "compare", "resume", "max_pixels"}
_WITHOUT_EFFECT |= {"device", "batch_size", "scheduler"}


@dataclass(frozen=True)
class Plan:
    """The work of a run.

    Attributes:
        tasks: One for each input, in the order of the report.
        pending: The tasks to do.
        finished: What an earlier run did, if this one resumes it.
        report: The CSV file to write. A single, named output has none.
        page: The web page to write, if there is to be one.
        notes: Remarks on files that were passed over.
    """

    tasks: list[Task]
    pending: list[Task]
    finished: list[Outcome]
    report: Path | None
    page: Path | None
    notes: list[str]


def make_plan(setup: Setup) -> Plan:
    """Find the inputs, name their results, and prove that writing them is possible and safe."""
    job = setup.job
    setting_files = [*(job.kernel or ()), *filter(None, [job.mask])]
    found, notes = find_inputs(
        job.inputs,
        is_setting=lambda path: any(is_same_file(path, each) for each in setting_files),
        is_result=lambda path: _is_earlier_result(path, job.out),
    )
    members = _once_for_each_set(found)
    sources, settings = list(members), _settings_fingerprint(setup)
    report = None if _names_a_file(job.out) else job.out / _REPORT
    tasks = _tasks_for_folder(job, sources) if report else [_task_for_file(job, sources)]
    tasks = [_completed(task, job, members[task.source], settings) for task in tasks]

    page = job.out / _PAGE if report and job.compare else None
    targets = [path for task in tasks for path in task.possible_outputs]
    targets += [path for task in tasks for path in (task.comparison, task.kernel) if path]
    targets += [task.floats for task in tasks if format_of_suffix(task.output) not in ANY_TYPE]
    views = [path for task in tasks for path in task.views or ()]
    inputs = [*(file for files in members.values() for file in files), *setting_files]
    # How many images a file has shows only when it is read, and each gets a numbered name.
    numbered = {task.output.name.casefold(): task.output for task in tasks if task.is_ome}
    for path in inputs:
        if output := numbered.get(without_number(path.name).casefold()):
            targets.append(output.with_name(path.name))
    claim([*targets, *views, *filter(None, (report, page))], inputs=inputs)
    if report or job.resume:  # nobody expects a hidden folder beside a single file otherwise
        for folder in {target.parent for target in targets}:
            prepare_directory(folder / records.FOLDER)

    earlier = [records.earlier_outcome(task) if job.resume else None for task in tasks]
    pending = [task for task, outcome in zip(tasks, earlier, strict=True) if outcome is None]
    return Plan(tasks, pending, [outcome for outcome in earlier if outcome], report, page, notes)


def _once_for_each_set(sources: list[Path]) -> dict[Path, list[Path]]:
    """The files of each input. The first that is named of an OME-TIFF set stands for them all."""
    members, covered = {}, set[Path]()
    for source in sources:
        if source.absolute() not in covered:
            members[source] = members_of(source) if _format_of(source) == "TIFF" else [source]
            covered.update(each.absolute() for each in members[source])
    return members


def _format_of(source: Path) -> str | None:
    with suppress(OSError, ValueError):  # reading will say what is wrong
        return format_of_content(source)
    return None


def _names_a_file(out: Path) -> bool:
    media_type = mimetypes.types_map.get(out.suffix.lower(), "")
    is_image = out.suffix.lower() in READABLE_SUFFIXES or media_type.startswith("image/")
    is_image |= out.name.lower().endswith(".fits.gz")  # to be refused, not made a folder
    return (is_image and not out.is_dir()) or is_zarr(out)


def _completed(task: Task, job: DeblurJob, files: list[Path], settings: str) -> Task:
    """With its fingerprint and, for a microscope's file, an OME result."""
    task = replace(task, fingerprint=records.input_fingerprint(files, settings))
    kind = _format_of(task.source)
    to_zarr = job.zarr or (task.spare_stem is None and is_zarr(task.output))
    is_a_volume = len(files) > 1 or (kind == "TIFF" and (job.optics or job.scheduler is not None))
    if kind == "TIFF" and (task.spare_stem or format_of_suffix(task.output) == "TIFF"):
        is_a_volume |= not is_described_in_place(task.source, is_whole=job.region is None)
    if not (to_zarr or is_a_volume or kind in OF_MICROSCOPES):
        return task
    output, suffixes = task.output, (".zarr",) if to_zarr else SUFFIXES["TIFF"]
    if task.spare_stem is not None:
        output = output.with_name(f"{task.spare_stem}.ome{suffixes[0]}")
    elif output.suffix.lower() not in suffixes:
        raise ValueError(f"{output}: cannot hold this result. End it in .ome{suffixes[0]}.")
    return replace(task, output=output, is_ome=True)


def _task_for_file(job: DeblurJob, sources: list[Path]) -> Task:
    out = job.out
    if len(sources) > 1:
        raise ValueError(
            f"{out}: is one file, but there are {len(sources)} inputs. Name a folder instead."
        )
    if not is_zarr(out):
        writable_format(out)
    return Task(
        sources[0],
        output=out,
        spare_stem=None,
        floats=out.with_name(f"{out.stem}-float.tif"),
        comparison=out.with_name(f"{out.stem}-comparison.png") if job.compare else None,
        kernel=out.with_name(f"{out.stem}-kernel.png") if job.estimates_kernel else None,
    )


def _tasks_for_folder(job: DeblurJob, sources: list[Path]) -> list[Task]:
    return [
        Task(
            source,
            output=job.out / names.usual,
            spare_stem=names.stem,
            floats=job.out / names.floats,
            comparison=job.out / _COMPARISONS / f"{names.stem}.png" if job.compare else None,
            kernel=job.out / _KERNELS / f"{names.stem}.png" if job.estimates_kernel else None,
            views=Views.named(job.out / _VIEWS / digest(names.stem)) if job.compare else None,
        )
        for source, names in zip(sources, output_names(sources), strict=True)
    ]


def _is_earlier_result(path: Path, out: Path) -> bool:
    """Whether this is the destination, or something that a run has written to it."""
    if is_same_file(path, out):
        return path.is_dir()
    if any(
        is_same_file(folder, out / own) for folder in path.parents[:2] for own in (_KERNELS, _VIEWS)
    ):
        return True
    in_out = is_same_file(path.parent, out) or is_same_file(path.parent, out / _COMPARISONS)
    return in_out and (path.name in (_REPORT, _PAGE) or records.is_result(path))


def _settings_fingerprint(setup: Setup) -> str:
    """Condense all that a result depends on, other than through rounding."""
    job, blur, mask, _ = setup
    prior = records.input_fingerprint([job.prior], "") if isinstance(job.prior, Path) else job.prior
    settings = job.model_dump(exclude={*_WITHOUT_EFFECT, "kernel", "prior", "mask"})
    return digest(__version__, blur.fingerprint, mask and mask.fingerprint, prior, settings)
