import json
import os
import shutil
from pathlib import Path

import pytest

from torchfej.app.files import saving
from torchfej.priors.weights import SHIPPED_WEIGHTS


@pytest.fixture
def redone(deblur, photo, report):
    """After a complete run, resume it and list the files that were done again."""
    photo("in/a.png")
    photo("in/b.gif")
    Path("k.txt").write_text("1 2 1")
    deblur("in", "--kernel", "k.txt", "-o", "out")

    def resume(*flags):
        assert deblur("in", "--kernel", "k.txt", "-o", "out", "--resume", *flags).code == 0
        return [Path(row["input"]).name for row in report() if row["skipped"] == "no"]

    return resume


def test_finished_files_are_untouched_and_still_reported(redone, report):
    first, written = report(), Path("out/b.png").stat()
    assert redone("--batch-size", 1) == []
    assert Path("out/b.png").stat().st_mtime_ns == written.st_mtime_ns
    assert report() == [row | {"skipped": "yes"} for row in first]


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "--smoothness 2",
        "--noise 0.02",
        "--tile 64",
        "--compare",
        "--depth 16",
        "--iterations 30",
        "--oversampling 1.1",
        "--no-repair",
    ],
)
def test_changed_settings_are_noticed(redone, flags):
    assert redone(*flags.split()) == ["a.png", "b.gif"]
    assert redone(*flags.split()) == []


def test_changed_files_are_noticed(redone, photo):
    photo("in/a.png", seed=1)
    photo("in/c.png")
    assert redone() == ["a.png", "c.png"]
    Path("out/b.png").unlink()
    Path("out/c.png").write_bytes(b"")
    assert redone() == ["b.gif", "c.png"]
    Path("k.txt").write_text("1\n2\n1")
    assert redone() == ["a.png", "b.gif", "c.png"]


def test_retrained_weights_are_noticed(redone):
    shutil.copy(SHIPPED_WEIGHTS, "mine.safetensors")
    assert redone("--prior", "mine.safetensors") == ["a.png", "b.gif"]
    assert redone("--prior", "mine.safetensors") == []
    os.utime("mine.safetensors", (0, 0))
    assert redone("--prior", "mine.safetensors") == ["a.png", "b.gif"]


def test_damaged_records_and_those_of_a_later_version_are_not_trusted(redone):
    damaged, later = Path("out/.torchfej").iterdir()
    damaged.write_text("[")
    later.write_text(json.dumps(json.loads(later.read_text()) | {"version": 3}))
    assert redone() == ["a.png", "b.gif"]


def test_an_interrupted_run_leaves_whole_files_and_is_completed(deblur, photo, report, monkeypatch):
    def write_until_b(paths, *others, write=saving.write_source):
        if paths[0].name == "b.png":
            Path("out/.b.png.0123abcd.part").write_bytes(b"half")  # as after a kill
            raise KeyboardInterrupt
        return write(paths, *others)

    for name in "abc":
        photo(f"in/{name}.png")
    with monkeypatch.context() as patch:
        patch.setattr(saving, "write_source", write_until_b)
        assert deblur("in", "-o", "out").code == 130
    Path("out/.other.png.0123abcd.part").touch()
    assert "2 restored, 1 already done" in deblur("in", "-o", "out", "--resume").out
    assert [path.name for path in Path("out").glob("*.part")] == [".other.png.0123abcd.part"]
