"""A run as a static web page. Pictures load only as they scroll into view."""

import html
from collections.abc import Iterable
from importlib.resources import files
from pathlib import Path
from string import Template

from PIL import Image

from torchfej.app.folder.task import FAILED, Outcome
from torchfej.app.folder.views import Views
from torchfej.engine.result import Status
from torchfej.io.destination import atomic_path
from torchfej.io.text import plain

_FILE = """<article class="{kind}">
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


def write_page(path: Path, summary: str, files_done: Iterable[tuple[Outcome, Views]]) -> None:
    template = Template(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    articles = "".join(_article(outcome, views) for outcome, views in files_done)
    with atomic_path(path) as temporary:
        page = template.substitute(summary=_text(summary), articles=articles)
        temporary.write_text(page, encoding="utf-8")


def _article(outcome: Outcome, views: Views) -> str:
    name, facts, pictures = _text(outcome.source), "", ""
    if outcome.status != FAILED and outcome.output is not None:
        facts = (
            f", noise {outcome.noise:.3g}, {outcome.seconds:.2f} s: {_text(outcome.output.name)}"
        )
        pictures = _pictures(name, views)
    return _FILE.format(
        kind="fine" if outcome.status == Status.FEASIBLE.value else "doubtful",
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
