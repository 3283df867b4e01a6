import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from PIL import Image

from torchfej.app.files.inputs import find_inputs


def found(*named):
    return find_inputs(named, [], is_result=lambda path: False)[0]


def test_a_drive_that_is_not_there_is_a_missing_file(monkeypatch):
    monkeypatch.setattr(Path, "is_dir", lambda path: False)
    with pytest.raises(FileNotFoundError, match="no such image file"):
        found(Path("Q:/photos/*.png"))


def test_a_cameras_files_are_taken_by_name_so_that_damage_is_reported(tmp_path):
    names = ["a.ARW", "b.CR3", "c.HEIC", "d.avif", "e.dng", "f.fit", "g.nef"]
    for name in [*names, "h.xmp"]:
        (tmp_path / name).touch()
    assert [path.name for path in found(tmp_path)] == names


def test_each_format_of_a_folder_gets_a_result_that_holds_it(deblur, photo, report):
    with Image.open(photo("in/a.png")) as image:
        image.save("in/a.avif")
        counts = np.asarray(image.convert("L"), np.float32)
    for name in ("m51.fits.gz", "m52.FIT"):
        fits.writeto(f"in/{name}", counts)
    deblur("in", "-o", "out")
    names = [Path(row["output"]).name for row in report()]
    assert names == ["a-avif.png", "a.png", "m51.fits", "m52.FIT"]
    assert fits.getdata("out/m51.fits").mean() == pytest.approx(counts.mean(), rel=0.02)


@pytest.mark.slow
def test_a_formats_library_is_not_loaded_before_it_is_met():
    libraries = {"astropy", "pillow_heif", "rawpy", "PIL.AvifImagePlugin"}
    imports = "import sys, torchfej.io.reading, torchfej.io.writing"
    script = f"{imports}; print({libraries} & {{*sys.modules}})"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
