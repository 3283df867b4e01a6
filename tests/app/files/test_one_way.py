"""A file means the same, whichever way its result goes."""

import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image

from tests.support.limits import full_disk
from tests.support.microscopes import beads, counts, write_czi, write_ome_set, write_store
from torchfej.app.config.deblur import DeblurJob
from torchfej.app.files.cluster import device_of_worker
from torchfej.imaging.blocks import Blocks
from torchfej.io.reading import open_source

zarr = pytest.importorskip("zarr")
SPACE = [(name, "space", "micrometer") for name in "zyx"]


def opened(name, dims=2):
    (image,) = open_source(Path(name), dims=dims).images
    return image


@pytest.mark.slow
@settings(max_examples=12, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    axes=st.sampled_from(["", "T", "C", "Z", "TC", "ZC", "TZ"]),
    flavour=st.sampled_from(["imagej", "ome"]),
    is_deep=st.booleans(),
    compression=st.sampled_from([None, "zlib"]),
)
def test_one_piece_and_blocks_agree(deblur, blurred, axes, flavour, is_deep, compression):
    shape = [{"T": 2, "C": 2, "Z": 5}[axis] for axis in axes]
    planes = [blurred(24, 80, seed=seed) for seed in range(int(np.prod(shape)))]
    pixels = np.uint16(4000 * np.reshape(planes, (*shape, 24, 80)))
    stated = {"axes": axes + "YX", "unit": "um", "spacing": 0.4, "finterval": 2.5}
    stated |= {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "TimeIncrement": 2.5}
    options = {"resolution": (10, 10), "compression": compression, "photometric": "minisblack"}
    tifffile.imwrite("in.tif", pixels, metadata=stated, **options, **{flavour: True})
    sigma = "0.6,1,1" if is_deep and "Z" in axes else "1"
    flags = "in.tif", "--gaussian", sigma, "--noise", 2e-4
    deblur(*flags, "-o", "whole.tif")
    assert "blocks" in deblur(*flags, "--tile", 64, "--zarr", "-o", "blocks.zarr").out
    given, whole, blocks = map(opened, ("in.tif", "whole.tif", "blocks.zarr"))
    assert given.shape == whole.shape == blocks.shape
    change = np.std(counts(whole) - counts(given))
    assert np.std(counts(whole) - counts(blocks)) < 0.05 * change
    for result in (whole, blocks):
        assert result.about.interval == 2.5
        assert result.about.voxel_size == pytest.approx(given.about.voxel_size)


def test_slices_that_imagej_calls_channels_and_white_zeros_mean_the_same_in_a_store(deblur):
    tifffile.imwrite("stack.tif", beads((12, 16, 16)), imagej=True)
    deblur("stack.tif", "--gaussian", "1,1,1", "--iterations", 2, "-o", "stack.zarr")
    assert opened("stack.zarr").shape == (1, 1, 12, 16, 16)
    tifffile.imwrite("white.tif", np.full((16, 16), 55, "u1"), photometric="miniswhite")
    deblur("white.tif", "-o", "white.zarr")
    assert (counts(opened("white.zarr")) == 200).all()


@pytest.mark.parametrize("out", ["out.zarr", "out.ome.tif"])
def test_a_region_keeps_its_place_after_the_whole_pyramids_transformation(deblur, out):
    own = [{"type": "scale", "scale": [2, 2]}, {"type": "translation", "translation": [10, -20]}]
    whole = [{"type": "scale", "scale": [0.1, 0.1]}, {"type": "translation", "translation": [5, 0]}]
    write_store("in.zarr", beads()[0], SPACE[1:], own, coordinateTransformations=whole)
    deblur("in.zarr", "--region", "4,8,16,16", "-o", out)
    if out == "out.zarr":
        (level,) = zarr.open_group(out).attrs["multiscales"][0]["datasets"]
        scale, shift = (move[move["type"]][3:] for move in level["coordinateTransformations"])
    else:
        pixels = tifffile.xml2dict(tifffile.tiffcomment(out))["OME"]["Image"]["Pixels"]
        scale = [pixels[f"PhysicalSize{axis}"] for axis in "YX"]
        shift = [pixels["Plane"][f"Position{axis}"] for axis in "YX"]
    assert (*scale, *shift) == pytest.approx((0.2, 0.2, 6 + 8 * 0.2, -2 + 4 * 0.2))


def test_labels_are_copied_and_any_name_gives_sound_xml(deblur):
    group = write_store("in.zarr", beads((1, 16, 16)), [("c", "channel"), *SPACE[1:]])
    group.attrs["omero"] = {"channels": [{"label": "GFP\x1b<"}]}
    group.require_group("labels").attrs["labels"] = ["cells"]
    write_store("in.zarr/labels/cells", np.eye(16, dtype="u4")[None] * 2**31, SPACE)
    deblur("in.zarr", "-o", "out.zarr")
    assert zarr.open_array("out.zarr/labels/cells/0")[0, 3, 3] == 2**31
    assert "labels left out" in deblur("in.zarr", "-o", "out.tif").out
    root = ElementTree.fromstring(tifffile.tiffcomment("out.tif"))
    assert root.find(".//{*}Channel").get("Name") == r"GFP\x1b<"


def test_a_set_is_restored_once(deblur):
    write_ome_set(Path("in"), beads((2, 16, 16)))
    assert "1 restored" in deblur("in", "-o", "out").out
    assert [each.name for each in opened("out/c0.ome.tif").channels] == ["dye 0", "dye 1"]


@pytest.mark.parametrize("mode", ["MultiPhotonMicroscopy", "SPIM", "STED"])
def test_optics_that_are_not_modelled_ask_for_a_bead(run_deblur, mode):
    write_czi(Path("in.czi"), [{"pixels": beads()[0]}], mode=mode)
    assert "--kernel" in run_deblur("in.czi", "--optics", "-o", "out").failure


def test_an_empty_frame_does_not_sway_the_others(deblur):
    frame = beads((3, 40, 100))[1]
    flags = "--tile", 64, "--depth", "float"
    write_store("alone.zarr", frame, SPACE[1:])
    write_store(
        "three.zarr", np.stack([frame, 0 * frame + 100, frame]), [("t", "time"), *SPACE[1:]]
    )
    for name in ("alone", "three"):
        deblur(f"{name}.zarr", *flags, "-o", f"{name}.tif")
    alone, three = tifffile.imread("alone.tif"), tifffile.imread("three.tif")
    assert np.array_equal(three[2], alone) and three[1] == pytest.approx(100)


def test_padding_stays_empty(deblur):
    pixels = beads((4, 24, 160))
    pixels[..., 70:] = 0
    write_store("in.zarr", pixels, SPACE)
    deblur("in.zarr", "--gaussian", "1,1,1", "--tile", 48, "--iterations", 5, "-o", "out.tif")
    assert not tifffile.imread("out.tif")[..., 70:].any()


def test_the_sample_for_the_estimates_lies_on_the_specimen():
    def read(part):
        z, y, x = (torch.arange(each.start, each.stop) for each in part)
        is_lit = (z[:, None, None] < 40) & (y[:, None] > 1800) & (x < 300)
        return 100 + is_lit * (x % 7) + 1e-3 * (x % 2)

    parts = Blocks((128, 2048, 2048), torch.ones(3, 3, 3))._sample(read)
    assert parts and all(read(part).max() > 105 for part in parts)


def test_a_mask_and_a_lack_of_memory_are_heeded_in_blocks(deblur, monkeypatch):
    def frugal(blocks, pixels, window, estimates, device, tile, restored=Blocks.restored):
        if tile is None:
            raise MemoryError
        return restored(blocks, pixels, window, estimates, device, tile)

    monkeypatch.setattr(Blocks, "restored", frugal)
    pixels, mask = beads((1, 40, 200), 3)[0], np.ones((40, 200), bool)
    pixels[10:20, 150:160], mask[10:20, 150:160] = 30_000, False
    write_store("in.zarr", pixels, SPACE[1:])
    Image.fromarray(mask).save("mask.png")
    assert (
        "save memory" in deblur("in.zarr", "--mask", "mask.png", "--tile", 128, "-o", "a.tif").out
    )
    assert tifffile.imread("a.tif")[~mask].max() < 1000


def test_a_region_of_a_fits_file_says_that_it_lacks_the_other_hdus(deblur):
    image = beads()[0]
    fits.HDUList([fits.PrimaryHDU(image), fits.ImageHDU(0 * image, name="MASK")]).writeto("a.fits")
    assert "or other HDUs" in deblur("a.fits", "--region", "2,2,16,16", "-o", "b.fits").out


@pytest.mark.parametrize("out", ["out.zarr", "out.tif"])
def test_a_full_disk_names_the_result(deblur, out):
    write_store("in.zarr", beads()[0], SPACE[1:])
    with full_disk(500):
        run = deblur("in.zarr", "-o", out)
    assert f"{out}: cannot be written" in run.failure
    assert [path.name for path in Path().iterdir()] == ["in.zarr"]


def test_each_worker_takes_its_own_gpu_unless_told_otherwise(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    peers = ["tcp://a:1", "tcp://b:1", "tcp://a:2", "tcp://a:3"]
    devices = [device_of_worker(None, each, lambda: peers) for each in peers]
    assert devices == ["cuda:0", "cuda:0", "cuda:1", "cuda:2"]
    assert device_of_worker("CPU", peers[2], lambda: peers) == "cpu"
    monkeypatch.setitem(sys.modules, "dask_cuda", sys)
    assert device_of_worker(None, peers[2], lambda: peers) == "cuda"


def test_a_worker_is_sent_paths_that_hold_in_any_folder():
    Path("mine.safetensors").touch()
    job = DeblurJob(inputs=["a"], out="b", kernel=["k.txt"], mask="m.png", prior="mine.safetensors")
    sent = job.with_absolute_paths()
    assert {path.parent for path in (sent.prior, sent.mask, *sent.kernel)} == {Path.cwd()}
