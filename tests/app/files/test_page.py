"""`report.html`, opened from disk in a real browser."""

import os
import shutil
from pathlib import Path

import pytest

from torchfej.app.files.outcome import Outcome
from torchfej.app.files.report import write_page
from torchfej.app.files.views import Views

MARKUP = '<img src=x onerror=alert(1)> $summary {name} &amp; "q"' if os.name == "posix" else "&amp;"


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("there is no chromium on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def visit(browser):
    """Open a file, and give the page and the addresses that it asks for. No script may fail."""
    page, requests, errors = browser.new_page(viewport={"width": 900, "height": 700}), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("requestfailed", lambda request: errors.append(request.url))

    def open_file(path):
        page.goto(Path(path).resolve().as_uri())
        return page, requests

    yield open_file
    page.close()
    assert not errors


def test_the_page_shows_each_file_and_works_by_keyboard(deblur, photo, visit):
    photo(f"in/{MARKUP}.png", shape=(40, 1300))
    Path("in/broken.png").write_text("not an image")
    assert deblur("in", "-o", "out", "--compare", "--iterations", "1").code == 1
    page, requests = visit("out/report.html")
    good, broken = page.locator("article").all()
    assert good.locator("h2").text_content() == str(Path("in", f"{MARKUP}.png"))
    assert good.locator("img").count() == 3  # before, after and the kernel
    assert broken.locator(".status").text_content() == "failed" and broken.locator("li").count()

    def width(role):
        return good.locator(f"img.{role}").bounding_box()["width"]

    for key in ("Tab", "Tab", "Tab", "Home"):  # past the filter and the order
        page.keyboard.press(key)
    assert "100%" in good.locator(".before").evaluate("image => getComputedStyle(image).clipPath")
    assert width("before") == width("after") < 900
    for key in ("Tab", "Space"):
        page.keyboard.press(key)
    page.wait_for_function("document.querySelector('.view').scrollLeft > 0")
    assert width("before") == width("after") == 1300

    page.locator("#filter").check()
    assert broken.is_visible() and not good.is_visible()
    assert all(address.startswith(Path("out").resolve().as_uri()) for address in requests)


def test_the_page_sorts_by_misfit_and_back(deblur, photo, visit):
    photo("in/a.png")
    Path("in/b.png").write_text("not an image")
    photo("in/c.png", shape=(48, 64))
    deblur("in", "-o", "out", "--compare", "--iterations", "1")
    page, _ = visit("out/report.html")

    def misfits():
        return page.locator("article").evaluate_all("all => all.map(each => +each.dataset.misfit)")

    first = misfits()
    page.locator("#sort").check()
    assert misfits() == sorted(first, reverse=True) != first
    page.locator("#sort").uncheck()
    assert misfits() == first


def test_a_thousand_files_load_only_the_pictures_in_view(photo, visit):
    picture, files = photo("files/picture.jpg", shape=(300, 400)), []
    for number in range(1000):
        views = Views.named(Path("files", f"{number:x}"))
        for path in (views.before, views.after):
            shutil.copyfile(picture, path)
        files.append((Outcome(Path(f"{number}.png"), "feasible", picture, 0.01, 1.0), views))
    write_page(Path("report.html"), "1000 restored.", files)
    page, requests = visit("report.html")
    page.wait_for_function("document.querySelector('img').naturalWidth > 0")
    assert page.locator("article").count() == 1000 and len(requests) < 100
