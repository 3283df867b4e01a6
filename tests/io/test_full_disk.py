import errno
import os

import pytest
from PIL import ExifTags, Image

from tests.support.limits import full_disk
from torchfej.app.files.views import Shown, Views, write_views
from torchfej.io.formats import SUFFIXES
from torchfej.io.reading import read_picture
from torchfej.io.writing import write_picture


@pytest.fixture
def picture(tmp_path, noise):
    exif = Image.Exif()
    exif[ExifTags.IFD.Exif] = {ExifTags.Base.ExposureTime: 0.25}  # the end of a TIFF
    Image.fromarray(noise(64, 64, 3)).save(tmp_path / "a.png", exif=exif)
    (tmp_path / "out").mkdir()
    return read_picture(tmp_path / "a.png")


@pytest.mark.parametrize("suffix", [known[0] for known in SUFFIXES.values()])
def test_each_format_fails_with_the_cause_and_keeps_the_old_file(tmp_path, picture, suffix):
    write_picture(path := tmp_path / f"out/b{suffix}", picture)
    whole = path.read_bytes()
    for room in (0, 100, len(whole) // 2, len(whole) - 1):
        with pytest.raises(OSError) as refusal, full_disk(room):
            write_picture(path, picture)
        assert f"{path}: cannot be written ({os.strerror(errno.EFBIG)})" in str(refusal.value)
        assert list(path.parent.iterdir()) == [path]
        assert path.read_bytes() == whole


def test_a_picture_for_the_report_is_not_cut_short(tmp_path, picture):
    with pytest.raises(OSError, match=r"before\.jpg: cannot be written"), full_disk(2000):
        write_views(Views.named(tmp_path / "out/b"), Shown(*[picture.pages[0].pixels] * 2), None)
    assert not list((tmp_path / "out").iterdir())


def test_a_drive_that_reports_late_is_heard(tmp_path, picture, monkeypatch):
    def refuse(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", refuse)
    with pytest.raises(OSError, match="No space left"):
        write_picture(tmp_path / "out/b.png", picture)
    assert not list((tmp_path / "out").iterdir())
