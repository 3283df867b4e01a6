"""Everything that is decided before the first image is read: what to do, and where it goes."""

import hashlib
import mimetypes
from pathlib import Path

from torch import Tensor

from torchfej import __version__
from torchfej.app.config.deblur import DeblurJob
from torchfej.app.files import records
from torchfej.app.files.inputs import find_inputs, format_of
from torchfej.app.files.pieces import Setup
from torchfej.app.files.task import Task, tasks_in, without_number
from torchfej.app.files.views import Views
from torchfej.io.destination import claim, is_same_file, prepare_directory
from torchfej.io.formats import OF_MICROSCOPES, READABLE_SUFFIXES, SUFFIXES, format_of_suffix
from torchfej.io.results import is_zarr
from torchfej.io.stores import digest
from torchfej.io.tiff.series import is_described_in_place, members_of
from torchfej.io.writing import ANY_TYPE, writable_format
from torchfej.priors.choice import check_prior

_REPORT, _PAGE = "report.csv", "report.html"
_COMPARISONS, _KERNELS, _VIEWS = "comparisons", "kernels", "report-files"
# Every other setting joins the fingerprint, so that a new one cannot be forgotten.
_WITHOUT_EFFECT = {"inputs", "out", "compare", "resume", "max_pixels"}
_WITHOUT_EFFECT |= {"device", "batch_size", "scheduler"}


class Plan:
    """Finds the inputs, names their results, and proves that writing them is possible and safe.

    Attributes:
        tasks: One for each input, in the order of the report. The `pending` ones are to be done.
        finished: By input, what an earlier run did, if this one resumes it.
        report: The CSV file to write. A single, named output has none.
        page: The web page to write, if there is to be one.
        notes: Remarks on files that were passed over.
    """

    def __init__(self, setup: Setup) -> None:
        self.setup, job = setup, setup.job
        check_prior(job.prior, setup.blur.dims)
        settings = [*(job.kernel or ()), *filter(None, [job.mask])]
        found, self.notes = find_inputs(job.inputs, settings, lambda p: _is_result(p, job.out))
        members, fingerprint = _once_for_each_set(found), _fingerprint(setup)
        self.report = None if _names_a_file(job.out) else job.out / _REPORT
        self.page = job.out / _PAGE if self.report and job.compare else None

        sources = list(members)
        named = tasks_in(job.out, sources) if self.report else [_task_for(job.out, sources)]
        self.tasks = [_completed(task, job, members[task.source], fingerprint) for task in named]
        self._claim([*(file for files in members.values() for file in files), *settings])

        earlier = map(records.earlier_outcome, self.tasks if job.resume else ())
        self.finished = {outcome.source: outcome for outcome in earlier if outcome}
        self.pending = [task for task in self.tasks if task.source not in self.finished]

    def _claim(self, inputs: list[Path]) -> None:
        tasks = self.tasks
        targets = [path for task in tasks for path in (*task.possible_outputs, *task.extras)]
        targets += [task.floats for task in tasks if format_of_suffix(task.output) not in ANY_TYPE]
        # How many images a file has shows only when it is read, and each gets a numbered name.
        numbered = {task.output.name.casefold(): task.output for task in tasks if task.is_ome}
        for path in inputs:
            if output := numbered.get(without_number(path.name).casefold()):
                targets.append(output.with_name(path.name))
        views = [path for task in tasks for path in task.views or ()]
        claim([*targets, *views, *filter(None, (self.report, self.page))], inputs=inputs)
        if self.report or self.setup.job.resume:  # else nobody expects a hidden folder there
            for folder in {target.parent for target in targets}:
                prepare_directory(folder / records.FOLDER)


def _once_for_each_set(sources: list[Path]) -> dict[Path, list[Path]]:
    """The files of each input. The first that is named of an OME-TIFF set stands for them all."""
    members, covered = {}, set[Path]()
    for source in sources:
        if source.absolute() not in covered:
            members[source] = members_of(source) if format_of(source) == "TIFF" else [source]
            covered.update(each.absolute() for each in members[source])
    return members


def _names_a_file(out: Path) -> bool:
    media_type = mimetypes.types_map.get(out.suffix.lower(), "")
    is_image = out.suffix.lower() in READABLE_SUFFIXES or media_type.startswith("image/")
    is_image |= out.name.lower().endswith(".fits.gz")  # to be refused, not made a folder
    return (is_image and not out.is_dir()) or is_zarr(out)


def _task_for(out: Path, sources: list[Path]) -> Task:
    if len(sources) > 1:
        raise ValueError(
            f"{out}: is one file, but there are {len(sources)} inputs. Name a folder instead."
        )
    if not is_zarr(out):
        writable_format(out)
    return Task(sources[0], out, None, out.with_name(f"{out.stem}-float.tif"))


def _completed(task: Task, job: DeblurJob, files: list[Path], settings: str) -> Task:
    """With its fingerprint, its pictures and, for a microscope's file, an OME result."""
    out, stem, kind = job.out, task.spare_stem, format_of(task.source)
    if stem is None:
        comparison = out.with_name(f"{out.stem}-comparison.png")
        kernel, views = out.with_name(f"{out.stem}-kernel.png"), None
    else:
        comparison = out / _COMPARISONS / f"{stem}.png"
        kernel, views = out / _KERNELS / f"{stem}.png", Views.named(out / _VIEWS / digest(stem))
    task = task._replace(
        fingerprint=records.input_fingerprint(files, settings),
        comparison=comparison if job.compare else None,
        kernel=kernel if job.estimates_kernel else None,
        views=views if job.compare else None,
    )
    to_zarr = job.zarr or is_zarr(out)
    is_a_volume = len(files) > 1 or (kind == "TIFF" and (job.optics or job.scheduler is not None))
    if kind == "TIFF" and (stem or format_of_suffix(task.output) == "TIFF"):
        is_a_volume |= not is_described_in_place(task.source, is_whole=job.region is None)
    if stem is None and out.name.lower().endswith((".ome.tif", ".ome.tiff")):
        is_a_volume |= is_described_in_place(task.source, is_whole=False)  # it has no OME-XML
    if not (to_zarr or is_a_volume or kind in OF_MICROSCOPES):
        return task
    suffixes = (".zarr",) if to_zarr else SUFFIXES["TIFF"]
    if stem is None and out.suffix.lower() not in suffixes:
        raise ValueError(f"{out}: cannot hold this result. End it in .ome{suffixes[0]}.")
    output = out if stem is None else out / f"{stem}.ome{suffixes[0]}"
    return task._replace(output=output, is_ome=True)


def _is_result(path: Path, out: Path) -> bool:
    """Whether this is the destination, or something that a run has written to it."""
    if is_same_file(path, out):
        return path.is_dir()
    if any(is_same_file(up, out / own) for up in path.parents[:2] for own in (_KERNELS, _VIEWS)):
        return True
    in_out = is_same_file(path.parent, out) or is_same_file(path.parent, out / _COMPARISONS)
    return in_out and (path.name in (_REPORT, _PAGE) or records.is_result(path))


def _fingerprint(setup: Setup) -> str:
    """Condense all settings that a result depends on, other than through rounding."""
    job, files = setup.job, setup.blur.files
    kernels = [_content(file.values if file.grid is None else file.grid) for file in files]
    headers = [(file.may_be_channels, file.voxel_size, file.sky) for file in files]
    mask = setup.mask and _content(setup.mask.planes)
    prior = records.input_fingerprint([job.prior], "") if isinstance(job.prior, Path) else job.prior
    others = job.model_dump(exclude={*_WITHOUT_EFFECT, "kernel", "prior", "mask"})
    return digest(__version__, [kernels, headers], mask, prior, others)


def _content(values: Tensor) -> tuple:
    return hashlib.sha256(values.numpy().tobytes()).hexdigest(), values.shape
