"""A deblurring job from start to end."""

from contextlib import suppress
from functools import partial

import torch

from torchfej.app.config.deblur import DeblurJob
from torchfej.app.files import cluster
from torchfej.app.files.pieces import OpenFile, Setup
from torchfej.app.files.pipeline import process, restore_share
from torchfej.app.files.plan import make_plan
from torchfej.app.files.report import Report
from torchfej.app.files.task import Task
from torchfej.app.files.workers import Team, choose_device, joined
from torchfej.app.terminal import ExitCode, progress_bar, say
from torchfej.imaging.tiles import values_at_once
from torchfej.priors.choice import check_prior


def run_job(job: DeblurJob) -> ExitCode:
    """Deblur the job's files, with any other processes that torchrun started.

    Gives the exit code of the file that fared worst. A job that cannot start raises an `OSError`
    or a `ValueError`.
    """
    has_cluster = job.scheduler is not None and not job.estimates_kernel
    device = choose_device("cpu" if has_cluster else job.device)
    with joined(device) as team:
        setup = team.from_leader(lambda: Setup.of(job, values_at_once(device)))
        team.from_leader(lambda: check_prior(job.prior, setup.blur.expected[0]))
        plan = team.from_leader(lambda: make_plan(setup))
        for note in plan.notes if team.leads else ():
            say(note)

        report = Report(plan)
        with progress_bar(len(plan.tasks), "restoring", enabled=team.leads) as bar:
            bar.advance(len(plan.finished))
            show = partial(report.add, bar=bar)
            hand_out = partial(cluster.hand_out, bar.begin) if has_cluster else None
            shares_pieces = len(plan.pending) < team.size and not job.estimates_kernel
            with team.reporting(show) as announce:
                if shares_pieces:
                    _restore_own_pieces(plan.pending, setup, team, device)
                else:
                    process(
                        plan.pending[team.rank :: team.size],
                        setup,
                        device,
                        announce,
                        bar.begin,
                        hand_out,
                    )
            if shares_pieces and team.leads:
                process(plan.pending, setup, device, show, bar.begin, lambda file: None)
        # torchrun stops all at the first non-zero exit, so none may leave before the summary.
        return team.from_leader(report.close)


def _restore_own_pieces(tasks: list[Task], setup: Setup, team: Team, device: torch.device) -> None:
    for turn, task in enumerate(tasks):
        with suppress(OSError, ValueError):  # the leader does what is left, and reports any failure
            file = OpenFile(task, setup)
            own = (number for number in file.pending if (number + turn) % team.size == team.rank)
            restore_share(file, own, device)
