"""Which files are taken, and that nothing of the user's is lost."""

import os
import unicodedata
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from torchfej.app.files.task import tasks_in


def test_folders_and_patterns_with_brackets(deblur, photo, report):
    for name in ("a[1].png", "a1.png", "b[2]x.png", "b2x.png", "c3.png", "sub/d.png", ".e.png"):
        photo(f"scans [2020]/{name}")
    patterns = ["a[1].png", "b[2]*.png", "c[0-9].png", "**/d.*", "c3.png"]
    deblur(*(f"scans [2020]/{pattern}" for pattern in patterns), "-o", "out")
    names = [Path(row["input"]).name for row in report()]
    assert names == ["a[1].png", "b[2]x.png", "c3.png", "d.png"]


def test_a_folder_leaves_out_its_kernel_and_says_what_else(deblur, photo, report):
    photo("in/a.png").rename("in/no suffix")
    photo("in/psf.png", (3, 3))
    photo("in/sub/b.png")
    Path("in/phone.mp4").write_bytes(b"\0\0\0\x18ftypmp42")
    run = deblur("in", "--kernel", "in/psf.png", "-o", "out")
    assert [row["output"] for row in report()] == ["out/no suffix.png"]
    assert "phone.mp4, sub" in run.out


@pytest.mark.parametrize("named", ["empty", "missing.png", "*.png"])
def test_no_input_is_an_error(deblur, named):
    Path("empty").mkdir()
    assert named in deblur(named, "-o", "out").error
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--prior mine.safetensors", "does not hold weights"),
        ("--prior learned --gaussian 1,1,1", "2-D"),
    ],
)
def test_an_unusable_prior_is_refused_before_any_file(deblur, photo, flags, cause):
    Path("mine.safetensors").write_bytes(b"not weights")
    assert cause in deblur(photo("a.png"), "-o", "out", *flags.split()).error
    assert not Path("out").exists()


@pytest.mark.parametrize("out", ["in", "in/a.png", "linked", "hard", "soft", "new/../in"])
def test_an_input_is_never_overwritten(deblur, photo, out):
    content = photo("in/a.png").read_bytes()
    Path("linked").symlink_to("in")
    for folder, link in (("hard", os.link), ("soft", os.symlink)):
        Path(folder).mkdir()
        link(Path("in/a.png").absolute(), f"{folder}/a.png")
    assert "is an input" in deblur("in", "-o", out).error
    assert Path("in/a.png").read_bytes() == content


def test_neither_is_the_kernel_nor_a_result_that_is_now_an_input(deblur, photo):
    deblur(photo("in/a.png"), "-o", "out")
    assert "is an input" in deblur("in", "--kernel", "out/a.png", "-o", "out").error
    assert "is an input" in deblur("out", "-o", "out").error
    assert "is an input" in deblur("out/*.png", "-o", "out").error


def test_results_inside_the_input_folder_are_not_taken_for_inputs(deblur, photo, report):
    photo("in/a.png")
    for named in ("in", "in", "in/**/*"):
        assert "left out" not in deblur(named, "--compare", "-o", "in/sharp").out
        assert [row["output"] for row in report("in/sharp")] == ["in/sharp/a.png"]
    photo("in/sharp/original.png")
    assert "original.png: is an input" in deblur("in/**/*", "-o", "in/sharp").error


def test_namesakes_get_outputs_of_their_own(deblur, photo, report):
    sources = ["x/a.png", "y/A.png", "x/b.png", "x/b.gif"]
    for extra, name in enumerate(sources):
        photo(name, (16, 16 + extra))
    deblur(*sources, "-o", "out")
    outputs = [row["output"] for row in report()]
    assert outputs == ["out/x-a.png", "out/y-A.png", "out/b.png", "out/b-gif.png"]
    assert [Image.open(path).width for path in outputs] == [16, 17, 18, 19]


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    st.sets(
        st.tuples(
            st.sampled_from(["x", "X", "y", "x/y"]),
            st.sampled_from(["a", "A", "x-a", "a-2", "a-gif", "a.png", "\u00e9", "e\u0301"]),
            st.sampled_from([".png", ".PNG", ".gif", ".tif", ""]),
        ),
        max_size=12,
    )
)
def test_no_two_inputs_can_share_an_output_on_any_disk(parts):
    sources = sorted({Path("/", folder, stem + suffix) for folder, stem, suffix in parts})
    owners = {}
    for source, task in zip(sources, tasks_in(Path(), sources), strict=True):
        for path in task.possible_outputs:
            on_disk = unicodedata.normalize("NFC", path.name).lower()
            assert owners.setdefault(on_disk, source) == source


@pytest.mark.parametrize(
    ("out", "message"),
    [
        ("taken", "not a folder"),
        ("taken/sub", "cannot write"),
        ("b.gif", "names no format"),
        ("out", "report.csv: is a folder"),
    ],
)
def test_an_unusable_destination_is_found_before_reading(deblur, out, message):
    Path("taken").touch()
    Path("out/report.csv").mkdir(parents=True)
    Path("unreadable.png").touch()
    assert message in deblur("unreadable.png", "-o", out).error


def test_several_inputs_need_a_folder(deblur, photo):
    assert "2 inputs" in deblur(photo("a.png"), photo("b.png"), "-o", "c.png").error


def test_a_single_file_leaves_nothing_beside_its_pictures(deblur, photo):
    deblur(photo("a.png"), "--compare", "-o", "out/b.png")
    assert sorted(path.name for path in Path("out").iterdir()) == ["b-comparison.png", "b.png"]


def test_names_stay_text(deblur, photo, report):
    name = "=1+[bold]$\\x$\x1b[2J\n.png"
    photo(name)
    run = deblur(name, "--compare", "-o", "out")
    assert Path("out", name).exists()
    assert run.out.startswith("=1+[bold]$\\x$\\x1b[2J\\n.png -> ")
    assert report()[0]["input"].startswith("'=1+")
