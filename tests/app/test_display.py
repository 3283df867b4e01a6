import pytest
import torch
from PIL import Image

from torchfej.app.plots import Chart, save_charts, save_comparison
from torchfej.app.terminal import errors_as_messages, progress_bar, say

AWKWARD = "[red]$\\frac{$[/b] é"


def test_names_are_not_read_as_markup_or_escapes(capsys):
    say(f"{AWKWARD}\x1b[2J\n")
    with progress_bar(2, AWKWARD) as bar:
        bar.advance(2)
    printed = capsys.readouterr()
    assert printed.out == f"{AWKWARD}\\x1b[2J\\n\n"
    assert AWKWARD in printed.err and "2/2" in printed.err


def test_a_bar_without_a_total_ends_looking_finished(capsys):
    with progress_bar(None, "waiting"):
        pass
    assert "1/1" in capsys.readouterr().err


def test_titles_are_not_read_as_mathematics(tmp_path):
    red = torch.tensor([2.0, 0, 0])[:, None, None].expand(3, 4, 4)
    save_comparison(tmp_path / "a.png", {AWKWARD: red}, (0, 2))
    curves = {AWKWARD: ([0, 1], [0, 0]), "_other": ([0], [0])}
    save_charts([tmp_path / "b.png"], [[Chart(AWKWARD, AWKWARD, AWKWARD, curves, log_y=True)]])
    picture = Image.open(tmp_path / "a.png").convert("RGB")
    assert picture.getpixel((picture.width // 2, picture.height // 2)) == (255, 0, 0)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.png", "b.png"]


@pytest.mark.parametrize(
    ("error", "code"),
    [
        (ValueError("a\nb"), 1),
        (OSError("x"), 1),
        (RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED"), 1),
        (KeyboardInterrupt(), 130),
    ],
)
def test_a_refusal_is_one_line_and_an_exit_code(capsys, error, code):
    with pytest.raises(SystemExit) as ending, errors_as_messages():
        raise error
    assert ending.value.code == code and capsys.readouterr().err.count("\n") == 1


@pytest.mark.parametrize("kind", [RuntimeError, TypeError])
def test_a_bug_keeps_its_traceback(kind):
    with pytest.raises(kind), errors_as_messages():
        raise kind("a bug")
