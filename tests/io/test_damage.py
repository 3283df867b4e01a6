import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_a_damaged_file_gives_an_image_or_one_clear_error(tmp_path):
    pytest.importorskip("resource")
    command = [sys.executable, "-m", "tests.support.damage", tmp_path]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
