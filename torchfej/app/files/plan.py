"""Everything that is decided before the first image is read: what to do, and where it goes."""

import mimetypes
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from torchfej import __version__
from torchfej.app.config.deblur import DeblurJob
from torchfej.app.files import records
from torchfej.app.files.inputs import find_inputs
from torchfej.app.files.kernel import Blur
from torchfej.app.files.masks import Mask
from torchfej.app.files.naming import output_names
from torchfej.app.files.task import Outcome, Task
from torchfej.app.files.views import Views
from torchfej.io.destination import claim, is_same_file, prepare_directory
from torchfej.io.formats import OF_MICROSCOPES, READABLE_SUFFIXES, SUFFIXES, format_of_content
from torchfej.io.writing import writable_format

_REPORT, _PAGE = "report.csv", "report.html"
_COMPARISONS, _KERNELS, _VIEWS = "comparisons", "kernels", "report-files"
# Every other setting joins the fingerprint, so that a new one cannot be forgotten.
_WITHOUT_EFFECT = (
    "inputs",
    "out",
    "device",
    "batch_size",
    "max_pixels",
    "compare",
    "resume",
    "scheduler",
)
# These count only if they are used, so the records of releases without them still hold.
_ADDED_SINCE_FIRST_RECORDS = (
    "resolution",
    "region",
    "optics",
    "specimen_index",
    "specimen_depth",
    "zarr",
)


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


def make_plan(job: DeblurJob, blur: Blur, mask: Mask | None) -> Plan:
    """Find the inputs, name their results, and prove that writing them is possible and safe.

    Raises:
        OSError: If there is no input, or the destination cannot be written.
        ValueError: If a result would replace an input, or several would share one file.
    """
    setting_files = [*(job.kernel or ()), *filter(None, [job.mask])]
    sources, notes = find_inputs(
        job.inputs,
        is_setting=lambda path: any(is_same_file(path, each) for each in setting_files),
        is_result=lambda path: _is_earlier_result(path, job.out),
    )
    settings = _settings_fingerprint(job, blur, mask)
    if _names_a_file(job.out):
        tasks, report = [_task_for_file(job, sources, settings)], None
    else:
        tasks, report = _tasks_for_folder(job, sources, settings), job.out / _REPORT

    tasks = [_in_blocks(task, job, settings) for task in tasks]
    page = job.out / _PAGE if report and job.compare else None
    targets = [path for task in tasks for path in task.possible_outputs]
    targets += [path for task in tasks for path in (task.comparison, task.kernel) if path]
    views = [path for task in tasks for path in task.views or ()]
    claim([*targets, *views, *filter(None, (report, page))], inputs=[*sources, *setting_files])
    if tasks[0].fingerprint:
        for folder in {target.parent for target in targets}:
            prepare_directory(folder / records.FOLDER)

    earlier = [records.earlier_outcome(task) if job.resume else None for task in tasks]
    pending = [task for task, outcome in zip(tasks, earlier, strict=True) if outcome is None]
    return Plan(tasks, pending, [outcome for outcome in earlier if outcome], report, page, notes)


def _names_a_file(out: Path) -> bool:
    media_type = mimetypes.types_map.get(out.suffix.lower(), "")
    is_image = out.suffix.lower() in READABLE_SUFFIXES or media_type.startswith("image/")
    is_image |= out.name.lower().endswith(".fits.gz")  # to be refused, not made a folder
    return (is_image and not out.is_dir()) or out.suffix.lower() == ".zarr"


def _in_blocks(task: Task, job: DeblurJob, settings: str) -> Task:
    """The task as it is; or for a microscope's file, with an OME result."""
    is_zarr = job.zarr or (task.spare_stem is None and task.output.suffix.lower() == ".zarr")
    is_chosen = is_zarr or job.optics or job.scheduler is not None
    with suppress(OSError, ValueError):  # reading will say what is wrong
        is_chosen = is_chosen or format_of_content(task.source) in OF_MICROSCOPES
    if not is_chosen:
        return task
    output, suffixes = task.output, (".zarr",) if is_zarr else SUFFIXES["TIFF"]
    if task.spare_stem is not None:
        output = output.with_name(f"{task.spare_stem}.ome{suffixes[0]}")
    elif output.suffix.lower() not in suffixes:
        raise ValueError(f"{output}: cannot hold this result. End it in .ome{suffixes[0]}.")
    stamp = records.input_fingerprint(task.source, settings)
    return replace(task, output=output, kernel=None, work_fingerprint=stamp)


def _task_for_file(job: DeblurJob, sources: list[Path], settings: str) -> Task:
    if len(sources) > 1:
        raise ValueError(
            f"{job.out}: is one file, but there are {len(sources)} inputs. Name a folder instead."
        )
    if job.out.suffix.lower() != ".zarr":
        writable_format(job.out)
    comparison = job.out.with_name(f"{job.out.stem}-comparison.png") if job.compare else None
    # Nobody expects a hidden folder beside a single file, unless they ask to resume.
    fingerprint = records.input_fingerprint(sources[0], settings) if job.resume else None
    kernel = job.out.with_name(f"{job.out.stem}-kernel.png") if job.estimates_kernel else None
    return Task(sources[0], job.out, None, comparison, fingerprint, kernel)


def _tasks_for_folder(job: DeblurJob, sources: list[Path], settings: str) -> list[Task]:
    return [
        Task(
            source,
            output=job.out / names.usual,
            spare_stem=names.stem,
            comparison=job.out / _COMPARISONS / f"{names.stem}.png" if job.compare else None,
            fingerprint=records.input_fingerprint(source, settings),
            kernel=job.out / _KERNELS / f"{names.stem}.png" if job.estimates_kernel else None,
            views=Views.named(job.out / _VIEWS / records.digest(names.stem))
            if job.compare
            else None,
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


def _settings_fingerprint(job: DeblurJob, blur: Blur, mask: Mask | None) -> str:
    """Condense all that a result depends on, other than through rounding."""
    prior = records.input_fingerprint(job.prior, "") if isinstance(job.prior, Path) else job.prior
    unused = {name for name in _ADDED_SINCE_FIRST_RECORDS if not getattr(job, name)}
    settings = job.model_dump(exclude={*_WITHOUT_EFFECT, *unused, "kernel", "prior", "mask"})
    if mask is not None:
        settings["mask"] = mask.fingerprint
    return records.digest(__version__, blur.fingerprint, prior, settings)
