"""What the user is told: a line for each file, a summary, a table and a static web page."""

import html
import re
import threading
import time
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from string import Template

from PIL import Image

from torchfej.app.files.outcome import FAILED, FATES, RESTORED, SKIPPED, Outcome
from torchfej.app.files.plan import Plan
from torchfej.app.files.views import Views
from torchfej.app.terminal import Bar, ExitCode, complain, say
from torchfej.engine.result import Status
from torchfej.io.destination import atomic_path
from torchfej.io.errors import Caution
from torchfej.io.text import plain, write_csv

_COLUMNS = ("input", "output", "status", "noise", "seconds", "skipped", "notes", "misfit")
_CAUTIONS_SHOWN = 2
_ALMOST = 0.98  # a file that is under way must not be shown as done
_NOT_DONE = "its worker stopped. Run again with --resume."


class Report:
    """Collects the outcomes of a run, from any thread, and moves the bar."""

    def __init__(self, plan: Plan, bar: Bar) -> None:
        self._plan, self._bar, self._outcomes = plan, bar, dict(plan.finished)
        self._started, self._lock = time.perf_counter(), threading.RLock()
        self.under_way(0)

    def under_way(self, files: float) -> None:
        """Show so many files as begun, beside those that are done."""
        with self._lock:
            self._begun = files
            self._bar.update(completed=len(self._outcomes) + _ALMOST * files)

    def add(self, outcome: Outcome) -> None:
        with self._lock:
            self._outcomes[outcome.source] = outcome
            self._show(outcome)
            self.under_way(max(0, self._begun - 1))

    def close(self) -> ExitCode:
        """Write the table, print the summary, and return the exit code."""
        plan, seconds = self._plan, time.perf_counter() - self._started
        for task in plan.pending:
            if task.source not in self._outcomes:
                self.add(Outcome.of_failure(task.source, _NOT_DONE))
        outcomes = [self._outcomes[task.source] for task in plan.tasks]
        summary = f"{_tally(outcomes)} in {seconds:.1f} s."
        if plan.report:
            write_csv(plan.report, _COLUMNS, map(_row, outcomes))
            summary += f" Report: {plan.report}"
        if plan.page:
            views = [(self._outcomes[task.source], task.views) for task in plan.tasks if task.views]
            write_page(plan.page, f"{_tally(outcomes)}.", views)
            summary += f" and {plan.page}"
        say(summary)
        statuses = {outcome.status for outcome in outcomes}
        if FAILED in statuses:
            return ExitCode.ERROR
        return ExitCode.SUCCESS if statuses == {Status.FEASIBLE.value} else ExitCode.NOT_FEASIBLE

    def _show(self, outcome: Outcome) -> None:
        """One line, with the gist of its cautions first. Without a report, the notes follow."""
        if outcome.status == FAILED:
            complain(f"{outcome.source}: failed: {outcome.notes[0]}")
            return
        cautions = [note for note in outcome.notes if isinstance(note, Caution)][:_CAUTIONS_SHOWN]
        gists = [re.split(": |, so ", caution)[0] for caution in cautions]
        if outcome.status != Status.UNIDENTIFIED.value or not gists:  # which a caution has said
            gists.append(f"{outcome.status}, {outcome.figures}")
        say(f"{outcome.source} -> {outcome.output}: {'; '.join(gists)}")
        for note in () if self._plan.report else outcome.notes:
            say(f"  {note}")


def _row(outcome: Outcome) -> tuple[object, ...]:
    noise, misfit = (each and float(f"{each:.4g}") for each in (outcome.noise, outcome.misfit))
    seconds = outcome.seconds and round(outcome.seconds, 3)
    skipped, notes = "yes" if outcome.fate == SKIPPED else "no", "; ".join(outcome.notes)
    return outcome.source, outcome.output, outcome.status, noise, seconds, skipped, notes, misfit


def _tally(outcomes: list[Outcome]) -> str:
    """How many had each fate, with those that are not feasible in brackets."""
    parts = []
    for fate in FATES:
        statuses = Counter(outcome.status for outcome in outcomes if outcome.fate == fate)
        total = statuses.total()
        del statuses[Status.FEASIBLE.value], statuses[FAILED]
        doubts = ", ".join(f"{count} {status}" for status, count in statuses.items())
        if total or fate == RESTORED:
            parts.append(f"{total} {fate} ({doubts})" if doubts else f"{total} {fate}")
    return ", ".join(parts)


def write_page(path: Path, summary: str, files_done: Iterable[tuple[Outcome, Views]]) -> None:
    template = Template(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    articles = "".join(_article(outcome, views) for outcome, views in files_done)
    with atomic_path(path) as temporary:
        page = template.substitute(summary=_text(summary), articles=articles)
        temporary.write_text(page, encoding="utf-8")


def _article(outcome: Outcome, views: Views) -> str:
    name, facts, pictures = _text(outcome.source), "", ""
    if outcome.output:
        facts = f", {outcome.figures}: {_text(outcome.output.name)}"
        pictures = _pictures(name, views) if views.before.exists() and views.after.exists() else ""
    kind = "fine" if outcome.status == Status.FEASIBLE.value else "doubtful"
    return f"""<article class="{kind}" data-misfit="{outcome.misfit or 0:.4g}">
<h2>{name}</h2>
<p><strong class="status">{_text(outcome.status)}</strong>{facts}</p>
<ul>{"".join(f"<li>{_text(note)}</li>" for note in outcome.notes)}</ul>
{pictures}</article>
"""


def _pictures(name: str, views: Views) -> str:
    kernel = ""
    if views.kernel.exists():
        width, height = _size(views.kernel)
        caption = f"<figcaption>kernel, {width} &times; {height}</figcaption>"
        kernel = f"<figure>{_image('kernel', views.kernel, views.kernel)}{caption}</figure>"
    return f"""<div class="controls">
<label>before <input type="range" aria-label="Divider: {name}"> after</label>
<label><input type="checkbox" aria-label="1:1 view: {name}"> 1:1</label>
</div>
<div class="pictures">
<div class="view" role="group" aria-label="Before and after: {name}"><div class="pair">
{_image("after", views.after, views.full_after)}
{_image("before", views.before, views.full_before)}
</div></div>
{kernel}</div>
"""


def _image(role: str, preview: Path, full: Path) -> str:
    """The names of views are hexadecimal, so their addresses need no escaping."""
    width, height = _size(preview)
    shown = f"{preview.parent.name}/{preview.name}"
    whole = f"{full.parent.name}/{full.name}" if full.exists() else shown
    return (
        f'<img class="{role}" alt="{role}" loading="lazy" width="{width}" height="{height}" '
        f'src="{shown}" data-preview="{shown}" data-full="{whole}">'
    )


def _size(path: Path) -> tuple[int, int]:
    with Image.open(path) as image:
        return image.size


def _text(value: object) -> str:
    return html.escape(plain(str(value)))
