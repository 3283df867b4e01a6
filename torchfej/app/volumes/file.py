"""A microscope's file from disk to disk, with a result for each image in it."""

import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

from torchfej.app.config.deblur import DeblurJob
from torchfej.app.files import records
from torchfej.app.files.kernel import Blur
from torchfej.app.files.outcome import summed_up
from torchfej.app.files.task import Outcome, Task
from torchfej.app.files.views import Shown, write_comparison, write_views
from torchfej.app.volumes.image import Restoration
from torchfej.app.volumes.work import read_scaled
from torchfej.io.destination import claim
from torchfej.io.microscopy.opening import open_volumes
from torchfej.io.microscopy.volume import Pixels
from torchfej.io.samples import full_scale

_SHOWN = 128, 512, 512


def restore_file(
    task: Task, job: DeblurJob, blur: Blur, device: torch.device, progress: Callable[[float], None]
) -> Outcome:
    """Raises an `OSError` or a `ValueError`, and leaves the blocks that are done for a next run."""
    if job.mask is not None or job.light == "srgb":
        raise ValueError("is restored in blocks, which take no --mask and no --light srgb.")
    answers, notes = [], []
    with open_volumes(task.source) as volumes:
        outputs = task.outputs_for(len(volumes))

        def advance(done: int, share: float) -> None:
            progress((done + share) / len(outputs))

        claim(outputs, inputs=[task.source])
        for store in (each for each in outputs if each.suffix.lower() == ".zarr"):
            records.check_replaceable(store)
        if task.fingerprint:
            for path in filter(None, (*outputs, task.comparison)):
                records.mark_started(path)
        for number, (volume, output) in enumerate(zip(volumes, outputs, strict=True)):
            restoration = Restoration(
                task.source, volume, job, blur, _work_folder(output.resolve(), task), device
            )
            try:
                answers += restoration.run(partial(advance, number))
            except BaseException:
                if not any(restoration.folder.glob("done/*.json")):
                    shutil.rmtree(restoration.folder, ignore_errors=True)
                raise
            if number == 0:
                _write_pictures(task, restoration)
            restoration.deliver(output)
            notes += restoration.notes
    if len(outputs) > 1:
        notes.insert(0, f"{len(outputs)} images, up to {outputs[-1].name}")
    notes.append("of the metadata, the axes, calibration, channels' names and optics are kept")
    white = full_scale(volumes[0].pixels.dtype)
    outcome = summed_up(task.source, outputs[0], answers, white, notes, [])
    if task.fingerprint:
        records.mark_finished(task, outputs[0], outcome)
    return outcome


def _work_folder(output: Path, task: Task) -> Path:
    """The one that an earlier run with the same input and settings left, or a new one."""
    folder = output.with_name(f".{records.digest(output.name)}.unfinished")
    stamp = folder / "fingerprint"
    if not (stamp.is_file() and stamp.read_text() == task.work_fingerprint):
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        stamp.write_text(task.work_fingerprint)
    return folder


def _write_pictures(task: Task, restoration: Restoration) -> None:
    """Of the middle of the first channel, at the middle time."""
    if not (task.comparison or task.views):
        return
    result, corner = restoration.result.pixels, restoration.target.corner

    def middle(pixels: Pixels, first: tuple[int, ...]) -> torch.Tensor:
        ends = zip(first[2:], result.shape[2:], _SHOWN, strict=True)
        parts = (
            slice(at + max(0, n - most) // 2, at + min(n, (n + most) // 2)) for at, n, most in ends
        )
        return read_scaled(pixels, (result.shape[0] // 2, 0, None, None, None), tuple(parts))[None]

    before, after = middle(restoration.volume.pixels, corner), middle(result, (0,) * 5)
    if result.dtype.kind == "f":
        after = after / full_scale(restoration.volume.pixels.dtype)
    shown = Shown.of(before, after, is_measured=True)
    if task.comparison:
        write_comparison(task.comparison, shown)
    if task.views:
        write_views(task.views, shown, restoration.kernel)
