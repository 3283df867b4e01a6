import numpy as np
import pytest
import tifffile
from PIL import Image

JOB = """
observations: {{files: {}, operator: {{kind: blur, gaussian: 1}}}}
sets: {{kind: residual_ball, radius: 0.1}}
"""
HOLE = np.pad(np.ones((4, 4), bool), 6)


@pytest.mark.parametrize("kind", ["alpha", "premultiplied", "no data"])
def test_what_a_file_marks_as_unobserved_does_not_reach_the_result(run, folder, kind):
    """An even grey fits the blur exactly, unless the hole in it is taken for part of the scene."""
    opacity, under = np.where(HOLE, 0, 128), 0 if kind == "premultiplied" else 255
    grey = np.where(HOLE, under, 50 if kind == "premultiplied" else 100)
    name = "a.png" if kind == "alpha" else "a.tif"
    samples = np.dstack([grey, opacity]).astype("u1")
    if kind == "alpha":
        Image.fromarray(samples).save(folder / name)
    elif kind == "premultiplied":
        tifffile.imwrite(folder / name, samples, photometric="minisblack", extrasamples=[1])
    else:
        samples = samples[..., 0]
        tifffile.imwrite(folder / name, samples, extratags=[(42113, "s", 0, "255")])
    done = run(JOB.format(name))
    (result,) = done.out.glob("restored.*")
    assert done.code == 0
    assert "16 transparent, no-data" in " ".join(done.report["notes"])
    read = tifffile.imread if result.suffix == ".tif" else Image.open
    np.testing.assert_allclose(read(result), samples, atol=1)
