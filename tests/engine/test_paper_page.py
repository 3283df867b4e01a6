import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "paper.md").read_text(encoding="utf-8")


def test_every_row_of_the_table_names_a_test_that_exists():
    rows = [line for line in PAGE.split("## Each result")[1].splitlines() if "|" in line][2:]
    assert rows
    for row in rows:
        ((file, name),) = re.findall(r"`([\w/]+\.py)::(\w+)`", row)
        assert f"def {name}(" in (ROOT / "tests" / file).read_text(encoding="utf-8"), row
