"""A deblurring job from start to end."""

from torchfej.app.config.deblur import DeblurJob
from torchfej.app.files.kernel import Blur
from torchfej.app.files.masks import Mask
from torchfej.app.files.pipeline import process
from torchfej.app.files.plan import make_plan
from torchfej.app.files.report import Report
from torchfej.app.files.workers import choose_device, joined
from torchfej.app.terminal import ExitCode, progress_bar, say
from torchfej.priors.choice import check_prior


def run_job(job: DeblurJob) -> ExitCode:
    """Deblur the job's files, sharing them with any other processes that torchrun started.

    Args:
        job: What to do.

    Returns:
        The exit code of the file that fared worst.

    Raises:
        OSError: If there is no input, the destination cannot be written, or the leader is lost.
        ValueError: If a setting or its file is unusable, or an input would be overwritten.
    """
    device = choose_device(job.device)
    with joined(device) as team:
        blur = team.from_leader(lambda: Blur.of(job))
        team.from_leader(lambda: check_prior(job.prior, blur.fewest_dims))
        mask = team.from_leader(lambda: Mask.read(job.mask, job.max_pixels) if job.mask else None)
        plan = team.from_leader(lambda: make_plan(job, blur, mask))
        if team.leads:
            for note in plan.notes:
                say(note)

        report = Report(plan)
        with (
            progress_bar(len(plan.tasks), "restoring", enabled=team.leads) as bar,
            team.reporting(lambda outcome: report.add(outcome, bar)) as announce,
        ):
            bar.advance(len(plan.finished))
            process(team.share(plan.pending), job, blur, mask, device, announce, bar.begin)
        return team.verdict(report.close)
