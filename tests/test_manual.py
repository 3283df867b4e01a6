"""The Python blocks of the README and the manual run as they stand, each page from its top."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCKS = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S))
}


@pytest.mark.slow
@pytest.mark.parametrize("page", BLOCKS)
def test_a_pages_examples_run(page, tmp_path, monkeypatch):
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    for block in BLOCKS[page]:
        exec(compile(block, page, "exec"), names)
    assert "fej" in names


def test_the_readme_has_examples():
    assert "fej.restore" in "".join(BLOCKS["README.md"])
