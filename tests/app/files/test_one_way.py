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
from torchfej.app.files.pieces import OpenFile, Setup
from torchfej.app.files.pipeline import restore_share
from torchfej.app.files.plan import Plan
from torchfej.app.files.solver import Solver
from torchfej.imaging.blocks import Blocks, deblur_blocks, turn_on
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
    noisy = np.random.default_rng(0).normal(4000 * np.array(planes), 13)
    pixels = np.uint16(noisy.reshape(*shape, 24, 80))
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
    change, gaps = np.std(counts(whole) - counts(given)), counts(whole) - counts(blocks)
    assert np.std(gaps) < 0.025 * change
    # The columns at the ends depend on a scene that is not seen. The seams must drown in the noise.
    assert np.std(gaps[..., 4:-4]) < min(0.005 * change, 13 / 4)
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
    assert "labels left out" in deblur("in.zarr", "--region", "0,0,8,8", "-o", "out.zarr").out
    assert "labels left out" in deblur("in.zarr", "-o", "out.tif").out
    root = ElementTree.fromstring(tifffile.tiffcomment("out.tif"))
    assert root.find(".//{*}Channel").get("Name") == r"GFP\x1b<"


@pytest.mark.parametrize("holder", [None, "c0.ome.tif", "all.companion.ome"])
def test_a_set_is_restored_once_wherever_its_xml_is(deblur, holder):
    write_ome_set(Path("in"), beads((2, 16, 16)))
    xml = tifffile.tiffcomment("in/c0.ome.tif")
    Path("in/all.companion.ome").write_text(xml.replace('UUID="urn:uuid:0"', 'UUID="urn:uuid:9"'))
    for c in (c for c in (0, 1) if holder not in (None, f"c{c}.ome.tif")):
        head = xml.partition("<Image ")[0].replace("uuid:0", f"uuid:{c}")
        tifffile.tiffcomment(
            f"in/c{c}.ome.tif", f'{head}<BinaryOnly MetadataFile="{holder}"/></OME>'
        )
    assert "1 restored" in deblur("in/c1.ome.tif", "in", "-o", "out").out
    assert [each.name for each in opened("out/c1.ome.tif").channels] == ["dye 0", "dye 1"]


def test_a_region_of_an_ome_tiff_keeps_its_axes_and_the_times_of_its_planes(deblur):
    stated = {"axes": "TCYX", "PhysicalSizeX": 0.1, "Plane": {"DeltaT": [0, 0.1, 2.5, 2.6]}}
    tifffile.imwrite("in.ome.tif", beads((2, 2, 16, 16)), metadata=stated)
    deblur("in.ome.tif", "--region", "2,2,12,8", "--iterations", 2, "-o", "out.tif")
    out = opened("out.tif")
    assert (out.shape, out.about.voxel_size[2], out.about.interval) == ((2, 2, 1, 8, 12), 100, 2.5)


def test_named_channels_are_never_taken_for_depth():
    stated = {"axes": "CYX", "Channel": {"Name": list("abcdefgh")}}
    tifffile.imwrite("in.ome.tif", beads((8, 16, 16)), metadata=stated)
    assert opened("in.ome.tif", dims=3).shape == (1, 8, 1, 16, 16)


@pytest.mark.parametrize(("depth", "grey"), [("same", 1365), ("16", 21845), ("float", 1365)])
def test_packed_samples_are_scaled_alike_in_a_store(deblur, depth, grey):
    tifffile.imwrite("in.tif", np.full((16, 16), 1365, "u2"), bitspersample=12)
    for out in ("out.tif", "out.zarr"):
        deblur("in.tif", "--depth", depth, "-o", out)
        assert counts(opened(out)) == pytest.approx(grey, abs=1)


def test_the_numbered_results_of_a_file_replace_no_input_or_other_result(deblur):
    write_czi(Path("a.czi"), [{"pixels": beads()[0], "S": scene} for scene in (0, 1)])
    tifffile.imwrite("a_image2.ome.tif", np.ones((3, 3), "u2"))
    assert "is an input" in deblur("a.czi", "--kernel", "a_image2.ome.tif", "-o", "a.ome.tif").error
    deblur("a.czi", "a_image2.ome.tif", "--iterations", 2, "-o", "out")
    assert sorted(tifffile.imread(each).shape[0] for each in Path("out").glob("*.tif")) == [
        3,
        40,
        40,
    ]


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


def test_a_plane_is_written_a_band_at_a_time(deblur, monkeypatch):
    write_store("in.zarr", beads((2, 24, 16)), SPACE)
    deblur("in.zarr", "--iterations", 2, "-o", "whole.tif")
    monkeypatch.setattr("torchfej.io.results._BAND_PIXELS", 7 * 16)
    deblur("in.zarr", "--iterations", 2, "-o", "bands.tif")
    assert np.array_equal(tifffile.imread("whole.tif"), tifffile.imread("bands.tif"))


@pytest.mark.parametrize("kind", ["i8", "u8", "f2"])
def test_types_that_ome_lacks_keep_their_values_in_blocks_under_a_stated_gain(deblur, kind):
    write_store("in.zarr", (pixels := beads((1, 24, 100))[0]).astype(kind), SPACE[1:])
    flags = "--tile", 64, "--gain", 1, "--offset", 100, "--iterations", 5
    assert "blocks" in deblur("in.zarr", *flags, "-o", "out.tif").out
    assert tifffile.imread("out.tif").mean() == pytest.approx(pixels.mean(), rel=0.02)


def test_padding_stays_empty(deblur):
    pixels = beads((4, 24, 160))
    pixels[..., 70:] = 0
    write_store("in.zarr", pixels, SPACE)
    deblur("in.zarr", "--gaussian", "1,1,1", "--tile", 48, "--iterations", 5, "-o", "out.tif")
    assert not tifffile.imread("out.tif")[..., 70:].any()


@pytest.mark.parametrize(("side", "first", "ground"), [(2048, 1800, 100), (8000, 0, 0)])
def test_the_sample_for_the_estimates_lies_on_the_specimen(side, first, ground):
    def read(part):
        z, y, x = (torch.arange(each.start, each.stop) for each in part)
        is_lit = (z[:, None, None] < 40) & ((y[:, None] - first) // 300 == 0) & (x < 300)
        return ground + is_lit * (x % 7) + 1e-5 * ground * (x % 2)

    blocks = Blocks((32 + ground, side, side), torch.ones(3, 3, 3))
    parts = blocks._busiest_parts(read)
    assert parts and all(read(part).max() > ground + 5 for part in parts)


def test_blocks_keep_negative_values_and_count_each_flaw_once(deblur):
    pixels = beads((1, 24, 100))[0].astype("f4") - 133
    pixels[5, 50], pixels[15, 45] = np.nan, 9000
    write_store("in.zarr", pixels, SPACE[1:])
    said = deblur("in.zarr", "--tile", 64, "--iterations", 3, "-o", "out.tif").out
    assert "  1 NaN" in said and "  1 hot" in said
    assert np.median(tifffile.imread("out.tif")) < 0


def test_blocks_widen_with_the_memory_of_the_device(deblur, monkeypatch):
    monkeypatch.setitem(sys.modules[Blocks.__module__]._BLOCK, 2, (64, 64))
    write_store("in.zarr", beads((1, 24, 200))[0], SPACE[1:])
    for room, count in ((2**10, 9), (2**14, 3)):
        monkeypatch.setattr("torchfej.app.files.run.values_at_once", lambda _, room=room: room)
        assert f"in {count} blocks" in deblur("in.zarr", "--iterations", 1, "-o", "out.tif").out


@pytest.mark.parametrize(("device", "is_taken"), [("cpu", False), ("meta", True)])
def test_threads_take_turns_on_an_accelerator_only(monkeypatch, device, is_taken):
    def solve(*_):
        found.append(turn_on(torch.device("meta")).locked())
        raise InterruptedError

    found = []
    monkeypatch.setattr(Solver, "solve", solve)
    monkeypatch.setattr(Blocks, "restored", solve)
    tifffile.imwrite("in.tif", pixels := beads()[0])
    setup = Setup(DeblurJob(inputs=["in.tif"], out="out.tif", gaussian=[1]))
    with pytest.raises(InterruptedError):
        file = OpenFile(Plan(setup).tasks[0], setup)
        restore_share(file, [0], Solver(setup.job, torch.device(device)))
    with pytest.raises(InterruptedError):
        deblur_blocks(pixels, torch.ones(3, 3), device=device).compute()
    assert found == [is_taken] * 2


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


def test_a_region_of_a_tiff_says_that_it_lacks_the_tags(deblur):
    tifffile.imwrite("a.tif", beads()[0], imagej=True, metadata={"Ranges": (0.0, 500.0)})
    assert "without TIFF tags" in deblur("a.tif", "--region", "2,2,16,16", "-o", "b.tif").out


def test_a_result_that_is_named_ome_is_ome_and_has_no_limit(deblur):
    tifffile.imwrite("a.tif", beads()[0])
    deblur("a.tif", "--max-pixels", 100, "--iterations", 2, "-o", "b.ome.tif")
    with tifffile.TiffFile("b.ome.tif") as file:
        assert file.is_ome and file.asarray().shape == beads()[0].shape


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
