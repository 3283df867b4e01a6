import codecs
import csv
import os
from pathlib import Path

import pytest

from torchfej.io.text import plain, read_text, write_csv


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_every_way_of_saving_gives_the_same_text(tmp_path, encoding, mark, newline):
    path = tmp_path / "a.txt"
    path.write_bytes(f"{mark}name: café 写真{newline}x: 1{newline}".encode(encoding))
    assert read_text(path) == "name: café 写真\nx: 1\n"


@pytest.mark.parametrize("data", [b"a\ncaf\xe9\n", codecs.BOM_UTF16 + b"a"])
def test_undecodable_text_is_not_guessed(tmp_path, data):
    (tmp_path / "a.txt").write_bytes(data)
    with pytest.raises(ValueError, match=r"a\.txt.*UTF-8"):
        read_text(tmp_path / "a.txt")


def test_plain_spells_out_only_what_is_unsafe():
    name = os.fsdecode(b"a\xff\x1b[31m\n") + "\u202e é写.png"
    assert plain(name) == r"a\xff\x1b[31m\n\u202e é写.png"


def test_csv_keeps_text_as_text_and_numbers_as_numbers(tmp_path):
    row = ["=1+1", "+a", "-b.png", " @c", Path("=d"), 'x,"é"\n', -1.5, None, float("nan")]
    write_csv(tmp_path / "a.csv", ["=name"], [row])
    with (tmp_path / "a.csv").open(encoding="utf-8", newline="") as file:
        assert list(csv.reader(file)) == [
            ["'=name"],
            ["'=1+1", "'+a", "'-b.png", "' @c", "'=d", 'x,"é"\\n', "-1.5", "", ""],
        ]
