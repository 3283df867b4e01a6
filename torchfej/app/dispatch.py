"""Running a config file. torch is loaded only once the config has been found in order."""

from collections.abc import Sequence
from pathlib import Path

from torchfej.app.config.deblur import DeblurJob
from torchfej.app.config.jobs import RestoreJob, StudyJob
from torchfej.app.config.loading import load_config
from torchfej.app.terminal import ExitCode, complain
from torchfej.io.errors import FileContentError

Job = RestoreJob | StudyJob | DeblurJob

_PACKAGE = Path(__file__).parents[1]


def run_config(path: Path, out: Path | None = None, settings: Sequence[str] = ()) -> ExitCode:
    """Do the job that a config describes, or raise an `OSError` or a `ValueError`.

    `out`, and each `KEY=VALUE` of `settings`, take the place of the config's own. A study's runs
    stop by count, so it succeeds once its files are written.
    """
    # The config need not have the key then. The folder is set below, so that it is shown as given.
    job: Job = load_config(path, Job, [*settings, "out=."] if out else settings)
    job = job.model_copy(update={"out": out or job.out})
    if isinstance(job, DeblurJob):
        from torchfej.app.files.run import run_job

        return run_job(job)
    try:
        return _run(job)
    except FileContentError:
        raise
    except ValueError as error:
        raise FileContentError(path, str(error)) from error


def run_demo(out: Path) -> ExitCode:
    """Run the paper's image experiment, which an installed package carries with it."""
    packaged = _PACKAGE / "app" / "demo"
    root = packaged if packaged.is_dir() else _PACKAGE.parent
    return run_config(root / "configs" / "image.yaml", out)


def _run(job: RestoreJob | StudyJob) -> ExitCode:
    from torchfej.app.experiments.problem import build_problem
    from torchfej.app.experiments.restoration import run_restoration
    from torchfej.app.experiments.study import run_study

    problem = build_problem(job)
    for note in problem.notes:
        complain(f"note: {note}")
    if isinstance(job, RestoreJob):
        return run_restoration(job, problem)
    run_study(job, problem)
    return ExitCode.SUCCESS
