"""The files of microscopes, in blocks, read back by other libraries."""

import os
import sys
from pathlib import Path
from types import SimpleNamespace as Record

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import torchfej as fej
from tests.support.microscopes import beads, counts, write_czi, write_lif, write_zarr
from torchfej.imaging.blocks import Blocks
from torchfej.io.microscopy.ome import mode_of
from torchfej.io.reading import open_source

ngff_zarr = pytest.importorskip("ngff_zarr")
QUICK = "--gaussian", "1,1,1", "--iterations", "4"


def only_volume(path):
    (image,) = open_source(Path(path)).images
    return image, counts(image)


@pytest.mark.slow
def test_each_image_of_a_lif_is_restored_by_its_optics_and_bright_field_is_copied(
    run_deblur, report
):
    images = {name: np.stack([beads(seed=n), beads(seed=9)]) for n, name in enumerate("ab")}
    write_lif(Path("in.lif"), images)
    run_deblur("in.lif", "--optics", "--iterations", "3", "-o", "out")
    assert "GFP: NA 1.2, index 1.33, 520 nm, a pinhole of 0.8" in report()[0]["notes"]
    assert "Trans has no emission wavelength, and was copied" in report()[0]["notes"]
    for number, pixels in enumerate(images.values(), 1):
        with tifffile.TiffFile(f"out/in_image{number}.ome.tif") as file:
            result, stated = file.asarray(), tifffile.xml2dict(file.ome_metadata)["OME"]
        assert np.array_equal(result[1], pixels[1]) and result[0].max() > 1.5 * pixels[0].max()
        assert stated["Image"]["Pixels"]["PhysicalSizeZ"] == pytest.approx(0.3)
        assert [each["Name"] for each in stated["Image"]["Pixels"]["Channel"]] == ["GFP", "Trans"]
    assert only_volume("out/in_image1.ome.tif")[0].about[2:4] == (1.2, 1.33)
    again = run_deblur("in.lif", "--optics", "--iterations", "3", "-o", "out", "--resume")
    assert "1 already done" in again.out


def test_a_czis_scenes_are_put_together_from_their_tiles():
    first, second = beads((2, 8, 12)), beads((1, 6, 6), 1)
    tiles = [
        {"Z": z, "Y": 100, "X": 50 + x, "pixels": first[z, :, x : x + 6]}
        for z in (0, 1)
        for x in (0, 6)
    ]
    write_czi(Path("in.czi"), [*tiles, {"S": 1, "Y": 9000, "X": 9000, "pixels": second[0]}])
    for volume, pixels in zip(open_source(Path("in.czi")).images, (first, second), strict=True):
        assert np.array_equal(counts(volume)[0, 0], pixels)
    assert volume.about.voxel_size == pytest.approx((300, 100, 100))
    assert volume.about[2:4] == (1.4, 1.518) and volume.channels[0][:2] == ("DAPI", 461)


@pytest.mark.parametrize("kind", ["TimeLoop", "NETimeLoop"])
def test_an_nd2s_positions_become_images(monkeypatch, kind):
    """The format has no open writer, so its library is stood in for."""
    pixels = np.stack([beads((3, 6, 8), seed) for seed in range(2)], 1)
    channel = Record(
        channel=Record(name="GFP", emissionLambdaNm=510, excitationLambdaNm=488),
        microscope=Record(
            objectiveNumericalAperture=0.75,
            immersionRefractiveIndex=1.0,
            objectiveMagnification=20,
            pinholeDiameterUm=1.22 * 0.51 / 0.75 * 20 * 1.5,
            modalityFlags=["fluorescence", "laserScanConfocal"],
        ),
        volume=Record(axesCalibration=(0.3, 0.3, 1), axesCalibrated=(True, True, False)),
    )

    class File(Record):
        __enter__, __exit__ = lambda self: self, lambda *_: None

    sizes = dict(zip("TPYX", pixels.shape, strict=True))
    phase = Record(periodMs=500)
    loop = Record(type=kind, parameters=phase if kind == "TimeLoop" else Record(periods=[phase]))
    file = File(
        to_dask=lambda: pixels, sizes=sizes, metadata=Record(channels=[channel]), experiment=[loop]
    )
    monkeypatch.setattr("nd2.ND2File", lambda path: file)
    Path("in.nd2").write_bytes(b"\xda\xce\xbe\x0a" + bytes(60))
    _, volume = open_source(Path("in.nd2")).images
    assert np.array_equal(counts(volume)[:, 0, 0], pixels[:, 1])
    assert (volume.about.voxel_size, volume.about.interval) == ((None, 300, 300), 0.5)
    assert mode_of(volume.channels[0]).endswith("ConfocalMicroscopy")
    assert volume.channels[0].pinhole == pytest.approx(1.5)


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_a_store_comes_back_as_a_store_with_its_pyramid(run_deblur, version):
    pixels = beads((4, 30, 300))
    write_zarr("in.ome.zarr", pixels, version)
    assert run_deblur("in.ome.zarr", *QUICK, "--zarr", "--compare", "-o", "out").code in (0, 3)
    fine, coarse = ngff_zarr.from_ngff_zarr("out/in.ome.zarr", validate=True).images
    assert (fine.scale["z"], coarse.scale["x"]) == pytest.approx((0.3, 0.2))
    result = np.asarray(fine.data)[0, 0]
    assert result.dtype == pixels.dtype and result.max() > 1.5 * pixels.max()
    means = result.reshape(4, 15, 2, 150, 2).mean((2, 4))
    assert np.abs(np.asarray(coarse.data)[0, 0] - means).max() <= 0.5
    # From above, a gap, and from the side. The faint background is not all black.
    (view,) = Path("out/report-files").glob("*-before.jpg")
    assert Image.open(view).size == (300, 36) and np.median(Image.open(view)) > 0


def test_flags_fill_in_what_an_ome_tiff_does_not_state(run_deblur):
    stated = {"axes": "ZYX", **dict.fromkeys(("PhysicalSizeX", "PhysicalSizeY"), 0.1)}
    stated |= {"PhysicalSizeZ": 0.4, "Channel": {"EmissionWavelength": 500}}
    tifffile.imwrite("in.ome.tif", beads(), metadata=stated)
    assert "Give --na" in run_deblur("in.ome.tif", "--optics", "-o", "out").failure
    assert not list(Path("out").glob(".*unfinished"))
    flags = "--na", "1.2", "--refractive-index", "1.5", "--specimen-index", "1.4"
    run = run_deblur("in.ome.tif", "--optics", *flags, "--iterations", "1", "-o", "out.tif")
    assert "500 nm" in run.out and "1.4 um deep in a specimen of index 1.4" in run.out


def test_a_region_is_that_part_of_the_whole(run_deblur, deblur, photo):
    write_zarr("in.zarr", beads(), "0.4")
    for flags in (["-o", "whole.tif"], ["--region", "20,10,16,12", "-o", "part.tif"]):
        run_deblur("in.zarr", *QUICK, *flags)
    whole, part = (tifffile.imread(name).astype(float) for name in ("whole.tif", "part.tif"))
    assert np.abs(part - whole[:, 10:22, 20:36]).max() < 0.02 * whole.max()
    assert deblur(photo("a.png", (40, 50)), "--region", "5,6,20,10", "-o", "b.png").code == 0
    assert Image.open("b.png").size == (20, 10)
    assert "does not lie in" in deblur("a.png", "--region", "45,6,20,10", "-o", "b.png").failure


def test_a_killed_run_leaves_no_result_and_goes_on_at_its_blocks(run_deblur, monkeypatch):
    write_zarr("in.zarr", beads((8, 40, 100)), "0.5")
    flags, ran, run = ("in.zarr", *QUICK, "--tile", "48"), [], Blocks.restored

    def counted(blocks, pixels, window, *others):
        ran.append(window.keep[-1].start)
        if len(ran) == 3:
            raise KeyboardInterrupt
        return run(blocks, pixels, window, *others)

    monkeypatch.setattr(Blocks, "restored", counted)
    assert run_deblur(*flags, "-o", "out.zarr").code == 130
    assert not Path("out.zarr").exists()
    assert "resumed after 2 of 4 blocks" in run_deblur(*flags, "-o", "out.zarr").out
    assert ran == [0, 32, 64, 64, 96]
    run_deblur(*flags, "-o", "unbroken.zarr")
    assert np.array_equal(only_volume("out.zarr")[1], only_volume("unbroken.zarr")[1])


@pytest.mark.slow
def test_a_cluster_finishes_though_one_of_its_two_workers_is_killed(run_deblur):
    import distributed

    class DiesAtItsFirstBlock(distributed.WorkerPlugin):
        def setup(self, worker):
            self.is_doomed = worker.name == 0

        def transition(self, key, start, finish, **_):
            if finish == "executing" and self.is_doomed and not marker.exists():
                marker.touch()
                os.kill(os.getpid(), 9)

    marker = Path("killed").resolve()
    write_zarr("in.zarr", beads((8, 40, 100)), "0.4")
    flags = "in.zarr", *QUICK, "--tile", "48"
    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.LocalCluster(n_workers=2, **options) as cluster:
        with distributed.Client(cluster) as client:
            client.register_plugin(DiesAtItsFirstBlock())
        run_deblur(*flags, "--scheduler", cluster.scheduler_address, "-o", "shared.tif")
    run_deblur(*flags, "-o", "alone.tif")
    assert marker.exists()
    assert np.abs(tifffile.imread("shared.tif") - 1.0 * tifffile.imread("alone.tif")).max() <= 1


def test_without_the_extra_the_error_says_how_to_get_it(run_deblur, monkeypatch):
    write_lif(Path("in.lif"), {"a": beads()[None]})
    monkeypatch.setitem(sys.modules, "liffile", None)
    monkeypatch.delitem(sys.modules, "torchfej.io.microscopy.leica", raising=False)
    assert "torchfej[microscopy]" in run_deblur("in.lif", "--optics", "-o", "out").failure


def test_a_cut_off_file_is_one_clear_error(run_deblur):
    write_lif(Path("in.lif"), {"a": beads()[None], "b": beads()[None]})
    Path("in.lif").write_bytes(Path("in.lif").read_bytes()[:-9000])
    assert "damaged" in run_deblur("in.lif", *QUICK, "-o", "out").failure
    assert not list(Path("out").glob(".*.unfinished"))


def test_a_varying_blur_is_read_from_either_of_its_files(run_deblur, scene):
    from benchmarks.varying import turning
    from torchfej.io.kernels import write_grid

    kernels, truth = turning(3, 9), scene(64, 64)
    np.save("in.npy", fej.VaryingBlur(kernels, "reflect")(torch.tensor(truth)[None])[0].float())
    np.savez("grid.npz", kernels=kernels.numpy())
    write_grid(Path("grid.png"), kernels)
    for name in ("grid.npz", "grid.png"):
        assert "3 x 3 nodes" in run_deblur("in.npy", "--kernel", name, "-o", "out.npy").out
        assert np.std(np.load("out.npy") - truth) < 0.5 * np.std(np.load("in.npy") - truth)


def test_the_frames_of_a_time_lapse_share_one_kernel(run_deblur):
    from benchmarks.problems import grey, photographed

    seen = photographed(grey("camera"), fej.disk_kernel(4), 0.004)[0][0, 20:180, 40:200].numpy()
    tifffile.imwrite("in.tif", np.stack([seen, seen.T]), imagej=True, metadata={"axes": "TYX"})
    run = run_deblur("in.tif", "-o", "out.tif")
    assert "judged for all" in run.out and Path("out-kernel.png").exists()


def test_a_store_that_holds_the_input_is_not_replaced(run_deblur):
    write_zarr("all.zarr", beads(), "0.4")
    write_zarr("all.zarr/inner", beads(), "0.4")
    assert "lies inside" in run_deblur("all.zarr/inner", *QUICK, "-o", "all.zarr").error
