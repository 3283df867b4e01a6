"""OME-Zarr volumes in blocks: memory, time for each voxel, seams, and two workers."""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
import torch

import torchfej as fej
from benchmarks.measuring import in_fresh_process, peak_megabytes, psnr, seconds, table
from benchmarks.stacks import simulated_stack, wide_field
from torchfej.app.cli import main
from torchfej.app.devices import ask_for_huge_pages
from torchfej.io.image import AXES, Acquisition, images_in
from torchfej.io.microscopy.ome_zarr import write_zarr

_TILE = 256


def report(device: str) -> str:
    small, kernel = simulated_stack((32, 128, 128))[0].to(device), wide_field()
    unit = seconds(lambda: fej.deblur(small, kernel), 3) / small.numel()
    counts = simulated_stack((64, _TILE, _TILE))[0].numpy().astype("u2")
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), []
        np.save(folder / "psf.npy", kernel.numpy())
        for side in (1024, 2048):
            _write(folder / "in.zarr", counts, side)
            taken, peak = in_fresh_process(_restore, folder, ["--device", device])
            pace = f"{taken / (64 * side**2) / unit:.2f}x"
            rows.append([f"64 x {side} x {side}", f"{taken:.0f}", pace, f"{peak:.0f}"])
        _write(folder / "in.zarr", counts, 768)
        one, two = (_on_a_cluster(folder, workers) for workers in (1, 2))
        volume = fej.read_image(folder / "in.zarr")[:, 0] * 65535
        blocks = torch.from_numpy(np.asarray(_level(folder / "out.zarr"))[0, 0])
    whole = fej.deblur(volume.to(device), kernel, tile=4096).x.cpu()
    header = ["volume", "seconds", "time a voxel, over a 32 x 128 x 128 stack's", "peak MB"]
    others = [
        ["against one piece", f"{psnr(blocks / whole.max(), whole / whole.max()):.1f} dB"],
        [
            "its flux above the offset",
            f"{float((blocks - 100).sum() / (whole - 100).sum()) - 1:+.2%}",
        ],
        ["two one-thread workers over one", f"{one / two:.2f}x"],
    ]
    return "\n".join(
        [
            table("From store to store", header, rows),
            table("A 64 x 768 x 768 volume in blocks", ["quantity", "value"], others),
        ]
    )


def _write(store: Path, counts: np.ndarray, side: int) -> None:
    """Mirrored copies of the counts, side by side."""
    pair = np.concatenate([counts, counts[:, ::-1]], 1)
    square = np.concatenate([pair, pair[..., ::-1]], 2)

    def stored(time: int, channel: int, z: slice, *parts: slice) -> np.ndarray:
        rows, columns = (np.arange(side)[part] % (2 * _TILE) for part in parts)
        return square[z][:, rows][..., columns]

    shape = 1, 1, len(counts), side, side
    (image,) = images_in(lambda index: None, shape, counts.dtype, AXES, Acquisition("threads"))
    write_zarr(store, image, stored, 3)


def _level(store: Path) -> object:
    import zarr

    return zarr.open_array(store / "0", mode="r")


def _restore(folder: Path, flags: list[str]) -> tuple[float, float]:
    paths = folder / "in.zarr", "--kernel", folder / "psf.npy", "-o", folder / "out.zarr"

    def run() -> None:
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                main(["deblur", *map(str, paths), *flags])
        except SystemExit as ending:
            assert ending.code in (0, 3)

    return seconds(run, 1, warm_up=False), peak_megabytes()


def _on_a_cluster(folder: Path, workers: int) -> float:
    import distributed

    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.LocalCluster(n_workers=workers, **options) as cluster:
        with distributed.Client(cluster) as client:
            client.run(ask_for_huge_pages)  # as a run would, before a worker loads torch
            client.run(__import__, "torchfej.app.files.cluster", wait=True, on_error="ignore")
        flags = ["--scheduler", cluster.scheduler_address, "--depth", "float"]
        return _restore(folder, flags)[0]
