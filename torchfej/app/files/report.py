"""What the user is told: a line for each file, a summary, a table and a static web page."""

import html
import re
import threading
import time
from collections import Counter
from collections.abc import Iterable
from importlib.resources import files
from pathlib import Path
from string import Template

from PIL import Image

from torchfej.app.files.outcome import FAILED, Outcome
from torchfej.app.files.plan import Plan
from torchfej.app.files.views import Views
from torchfej.app.terminal import Bar, ExitCode, complain, say
from torchfej.engine.result import Status
from torchfej.io.destination import atomic_path
from torchfej.io.errors import Caution
from torchfej.io.text import plain, write_csv

_COLUMNS = ("input", "output", "status", "noise", "seconds", "skipped", "notes", "misfit")
_CAUTIONS_SHOWN = 2
_NOT_DONE = "its worker stopped. Run again with --resume."

_FILE = """<article class="{kind}" data-misfit="{misfit}">
<h2>{name}</h2>
<p><strong class="status">{status}</strong>{facts}</p>
<ul>{notes}</ul>
{pictures}</article>
"""
_PICTURES = """<div class="controls">
<label>before <input type="range" aria-label="Divider: {name}"> after</label>
<label><input type="checkbox" aria-label="1:1 view: {name}"> 1:1</label>
</div>
<div class="pictures">
<div class="view" role="group" aria-label="Before and after: {name}"><div class="pair">
{after}
{before}
</div></div>
{kernel}</div>
"""


class Report:
    """Collects the outcomes of a run, from any thread."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._outcomes = {outcome.source: outcome for outcome in plan.finished}
        self._started = time.perf_counter()
        self._lock = threading.Lock()

    def add(self, outcome: Outcome, bar: Bar) -> None:
        """Take in an outcome, and show it."""
        with self._lock:
            self._outcomes[outcome.source] = outcome
            self._show(outcome)
            bar.advance()

    def close(self) -> ExitCode:
        """Write the table, print the summary, and return the exit code."""
        seconds = time.perf_counter() - self._started
        sources = [task.source for task in self._plan.tasks]
        for source in sources:
            if source not in self._outcomes:
                self._outcomes[source] = Outcome.of_failure(source, _NOT_DONE)
                self._show(self._outcomes[source])
        outcomes = [self._outcomes[source] for source in sources]
        summary = f"{_tally(outcomes)} in {seconds:.1f} s."
        if self._plan.report:
            write_csv(self._plan.report, _COLUMNS, map(_row, outcomes))
            summary += f" Report: {self._plan.report}"
        if self._plan.page:
            pairs = zip(outcomes, self._plan.tasks, strict=True)
            views = [(outcome, task.views) for outcome, task in pairs if task.views]
            write_page(self._plan.page, f"{_tally(outcomes)}.", views)
            summary += f" and {self._plan.page}"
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
    noise = None if outcome.noise is None else float(f"{outcome.noise:.4g}")
    seconds = None if outcome.seconds is None else round(outcome.seconds, 3)
    skipped = "yes" if outcome.skipped else "no"
    notes = "; ".join(outcome.notes)
    misfit = None if outcome.misfit is None else float(f"{outcome.misfit:.4g}")
    return outcome.source, outcome.output, outcome.status, noise, seconds, skipped, notes, misfit


def _tally(outcomes: list[Outcome]) -> str:
    written = [outcome for outcome in outcomes if outcome.status != FAILED]
    new = [outcome for outcome in written if not outcome.skipped]
    parts = [_count([outcome for outcome in new if not outcome.is_unchanged], "restored")]
    if unchanged := [outcome for outcome in new if outcome.is_unchanged]:
        parts.append(_count(unchanged, "left unchanged"))
    if skipped := [outcome for outcome in written if outcome.skipped]:
        parts.append(_count(skipped, "already done"))
    if failed := len(outcomes) - len(written):
        parts.append(f"{failed} failed")
    return ", ".join(parts)


def _count(outcomes: list[Outcome], label: str) -> str:
    """How many there are, with those that are not feasible in brackets."""
    statuses = Counter(outcome.status for outcome in outcomes)
    doubts = [f"{n} {status}" for status, n in statuses.items() if status != Status.FEASIBLE.value]
    return f"{len(outcomes)} {label}" + (f" ({', '.join(doubts)})" if doubts else "")


def write_page(path: Path, summary: str, files_done: Iterable[tuple[Outcome, Views]]) -> None:
    template = Template(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    articles = "".join(_article(outcome, views) for outcome, views in files_done)
    with atomic_path(path) as temporary:
        page = template.substitute(summary=_text(summary), articles=articles)
        temporary.write_text(page, encoding="utf-8")


def _article(outcome: Outcome, views: Views) -> str:
    name, facts, pictures = _text(outcome.source), "", ""
    if outcome.status != FAILED and outcome.output is not None:
        facts = f", {outcome.figures}: {_text(outcome.output.name)}"
        pictures = _pictures(name, views)
    return _FILE.format(
        kind="fine" if outcome.status == Status.FEASIBLE.value else "doubtful",
        misfit=f"{outcome.misfit or 0:.4g}",
        name=name,
        status=_text(outcome.status),
        facts=facts,
        notes="".join(f"<li>{_text(note)}</li>" for note in outcome.notes),
        pictures=pictures,
    )


def _pictures(name: str, views: Views) -> str:
    if not (views.before.exists() and views.after.exists()):
        return ""
    kernel = ""
    if views.kernel.exists():
        width, height = _size(views.kernel)
        caption = f"<figcaption>kernel, {width} &times; {height}</figcaption>"
        kernel = f"<figure>{_image('kernel', views.kernel, views.kernel)}{caption}</figure>"
    return _PICTURES.format(
        name=name,
        before=_image("before", views.before, views.full_before),
        after=_image("after", views.after, views.full_after),
        kernel=kernel,
    )


def _image(role: str, preview: Path, full: Path) -> str:
    """The names of views are hexadecimal, so their addresses need no escaping."""
    width, height = _size(preview)
    shown, whole = (
        f"{p.parent.name}/{p.name}" for p in (preview, full if full.exists() else preview)
    )
    return (
        f'<img class="{role}" alt="{role}" loading="lazy" width="{width}" height="{height}" '
        f'src="{shown}" data-preview="{shown}" data-full="{whole}">'
    )


def _size(path: Path) -> tuple[int, int]:
    with Image.open(path) as image:
        return image.size


def _text(value: object) -> str:
    return html.escape(plain(str(value)))
