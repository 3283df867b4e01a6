import subprocess
import sys
from pathlib import Path
from typing import Literal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfej.app.config.loading import load_config
from torchfej.app.config.section import ConfigPath, Section


class Inner(Section):
    tol: float = 1.0
    steps: int = 1
    method: Literal["fast", "slow"] = "fast"


class First(Section):
    version: Literal[1]
    job: Literal["first"] = "first"
    file: ConfigPath | None = None
    flag: bool = False
    inner: tuple[Inner, ...] = ()


class Second(Section):
    version: Literal[1]
    job: Literal["second"]
    size: int


TEXT = "version: 1\nfile: données/A b.png\ninner:\n  - tol: 1e-6\n    method: slow\n"


def load(folder, text, encoding="utf-8"):
    path = folder / "job.yaml"
    path.write_bytes(text.encode(encoding))
    return load_config(path, First | Second)


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    job = load(tmp_path, TEXT.replace("\n", line_end), encoding)
    assert job.file == tmp_path / "données" / "A b.png"
    assert job.inner == (Inner(tol=0.000001, method="slow"),)


def test_names_ignore_case_but_paths_keep_it(tmp_path):
    job = load(tmp_path, "VERSION: 1\nJob: First\nFile: Slow\nFlag: YES\nInner: {METHOD: Slow}")
    assert (job.file, job.flag, job.inner[0].method) == (tmp_path / "Slow", True, "slow")
    assert load(tmp_path, "version: 1\nJOB: SECOND\nsize: 1e3").size == 1000


@pytest.mark.parametrize("name", ["2024", "no", "010", "1e3", "2024-01-02", "12:30"])
def test_a_path_is_never_taken_for_a_number_or_a_date(tmp_path, name):
    assert load(tmp_path, f"version: 1\nfile: {name}").file == tmp_path / name


def test_no_break_spaces_from_a_web_page_indent_and_separate(tmp_path):
    assert load(tmp_path, "version:\xa01\ninner:\n\xa0\xa0tol:\xa02").inner == (Inner(tol=2),)


def test_a_leading_zero_is_not_octal(tmp_path):
    assert load(tmp_path, "version: 1\njob: second\nsize: 010").size == 10


def test_paths_follow_the_config_and_not_the_working_directory(tmp_path, monkeypatch):
    (tmp_path / "configs").mkdir()
    (tmp_path / "configs/job.yaml").write_text("version: 1\nfile: ../a.png")
    monkeypatch.chdir(tmp_path)
    assert load_config("configs/job.yaml", First).file == tmp_path / "a.png"
    assert First(version=1, file="../a.png").file == Path("../a.png")


def test_anchors_merge_and_may_be_overridden(tmp_path):
    job = load(tmp_path, "version: 1\ninner:\n- &a {tol: 2, steps: 3}\n- {<<: *a, steps: 4}")
    assert job.inner == (Inner(tol=2, steps=3), Inner(tol=2, steps=4))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "version: 1\ninner:\n  toll: 1",
            "line 3: unknown key 'toll' in inner. Did you mean 'tol'",
        ),
        ("version: 1\nflag: no\nFLAG: no", "line 3: the key 'flag' is repeated from line 2"),
        ("version: 1\ninner: {method: fsat}", "cannot be 'fsat'. Did you mean 'fast'"),
        ("version: 1\njob: secnd", "Did you mean 'second'"),
        ("version: 1\njob: second", "'size' is missing"),
        ("version: 1\ninner:\n  tol: 0,5", "tol is '0,5'. Give a number"),
        ("version: 1\ninner: {tol: true}", "tol is 'true'. Give a number"),
        ("version: 1\ninner: {tol: nan}", "finite"),
        ("version: 1\ninner: {steps: 1.5}", "steps is '1.5'"),
        ("version: 1\ninner: {tol: [1]}", "single value"),
        ("version: 1\ninner: fast", "needs 'key: value' pairs"),
        ("version: 1\nflag:", "flag has no value"),
        ("flag: true", "Add the line 'version: 1'"),
        ("version: 2\nnew_key: 1", "version 2 is newer than this release reads. Upgrade"),
        ("version: 0", "version must be 1"),
        ("", "there are no settings"),
        ("version: 1\n\tflag: true", "line 2: this is not valid YAML"),
        ("version: 1\nfile: a\x07", "line 2: there is a control character"),
        ("version: 1\ninner: &a {<<: *a}", "must name another mapping"),
    ],
)
def test_a_mistake_is_one_line_that_names_the_file(tmp_path, text, expected):
    with pytest.raises(ValueError) as refusal:
        load(tmp_path, text)
    message = str(refusal.value)
    assert message.startswith(str(tmp_path / "job.yaml")) and "\n" not in message
    assert expected in message


def test_a_config_never_runs_code(tmp_path):
    made = tmp_path / "made"
    with pytest.raises(ValueError, match="is not allowed"):
        load(tmp_path, f"version: 1\nfile: !!python/object/apply:os.mkdir ['{made}']")
    assert not made.exists()


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(["{!r}", "{:.17E}"]))
def test_numbers_survive(tmp_path_factory, value, spelling):
    text = f"version: 1\ninner:\n  tol: {spelling.format(value)}"
    assert load(tmp_path_factory.mktemp("numbers"), text).inner[0].tol == value


def test_a_config_is_checked_without_torch():
    code = "import sys, torchfej.app.dispatch; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def merges(levels, width):
    lines = (f"- &a{n + 1} {{<<: [{', '.join([f'*a{n}'] * width)}]}}" for n in range(levels))
    return "version: 1\ninner:\n- &a0 {tol: 2}\n" + "\n".join(lines)


TOO_MUCH = {
    "nested merges": (merges(10, 9), "line 8: there are over 100,000 values"),
    "chained merges": (merges(2000, 1), "over 50 levels"),
    "brackets": ("version: 1\ninner: " + "[" * 100_000, "over 50 levels"),
    "a long text repeated": (f"a: &a {'x' * 40_000}\nb: [{'*a, ' * 600}]", "over 100,000 values"),
    "a large file": ("version: 1\n" + "#" * 1_000_000, "1,000,000 bytes"),
}


@pytest.mark.parametrize(("text", "expected"), TOO_MUCH.values(), ids=TOO_MUCH)
def test_a_config_past_a_limit_is_refused(tmp_path, text, expected):
    with pytest.raises(ValueError, match=expected):
        load(tmp_path, text)


def test_merges_within_the_limits_keep_their_order(tmp_path):
    assert load(tmp_path, merges(10, 1)).inner[-1] == Inner(tol=2)
    text = "version: 1\ninner:\n- &a {tol: 2}\n- &b {tol: 3, steps: 4}\n- <<: [*a, *b]"
    assert load(tmp_path, text).inner[-1] == Inner(tol=2, steps=4)
