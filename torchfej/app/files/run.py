"""A deblurring job from start to end."""

from contextlib import suppress
from functools import partial

from torchfej.app.config.deblur import DeblurJob
from torchfej.app.files import cluster
from torchfej.app.files.pieces import OpenFile, Setup
from torchfej.app.files.pipeline import process, restore_share
from torchfej.app.files.plan import Plan
from torchfej.app.files.report import Report
from torchfej.app.files.solver import Solver
from torchfej.app.files.workers import Team, choose_device, joined
from torchfej.app.terminal import ExitCode, progress_bar, say
from torchfej.imaging.tiles import values_at_once


def run_job(job: DeblurJob) -> ExitCode:
    """Deblur the job's files, with any other processes that torchrun started.

    Gives the exit code of the file that fared worst. A job that cannot start raises an `OSError`
    or a `ValueError`.
    """
    has_cluster = job.scheduler is not None and not job.estimates_kernel
    device = choose_device("cpu" if has_cluster else job.device)
    with joined(device) as team:
        plan = team.from_leader(lambda: Plan(Setup(job, values_at_once(device))))
        for note in plan.notes if team.leads else ():
            say(note)
        with progress_bar(len(plan.tasks), "restoring", enabled=team.leads) as bar:
            report, solver = Report(plan, bar), Solver(job, device)
            solver.progress = report.under_way
            hand_out = partial(cluster.hand_out, report.under_way) if has_cluster else None
            shares_pieces = len(plan.pending) < team.size and not job.estimates_kernel
            with team.reporting(report.add) as announce:
                if shares_pieces:
                    _restore_own_pieces(plan, team, Solver(job, device))
                else:
                    tasks = plan.pending[team.rank :: team.size]
                    process(tasks, plan.setup, solver, announce, hand_out)
            if shares_pieces and team.leads:
                process(plan.pending, plan.setup, solver, report.add, lambda file: None)
        # torchrun stops all at the first non-zero exit, so none may leave before the summary.
        return team.from_leader(report.close)


def _restore_own_pieces(plan: Plan, team: Team, solver: Solver) -> None:
    for turn, task in enumerate(plan.pending):
        with suppress(OSError, ValueError):  # the leader does what is left, and reports any failure
            file = OpenFile(task, plan.setup)
            own = (number for number in file.pending if (number + turn) % team.size == team.rank)
            restore_share(file, own, solver)
