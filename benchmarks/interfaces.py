"""Each feature through each interface that users call, on a small and on a large input."""

import contextlib
import io
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
import yaml
from torch import Tensor

import torchfej as fej
from benchmarks.measuring import seconds, table
from benchmarks.problems import DATA, enlarged, photographed
from torchfej.app.cli import main

Job = Callable[[], object]
Features = Iterator[tuple[str, dict[str, Job]]]

_INTERFACES = "function", "layer", "unchecked layer", "command", "config"
_SIDES, _NOISE = ((150, 210), (750, 1090)), 0.01
_MOTION = 13, 50


@torch.no_grad()
def report(device: str) -> str:
    rows = []
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="ignore"):
        for height, width in _SIDES:
            sharp = enlarged(fej.read_image(DATA / "coffee.png"), height, width)
            for family in (_of_files, _of_a_stack, _of_sets):
                for feature, jobs in family(sharp, Path(name), device):
                    times = (_milliseconds(jobs[way]) if way in jobs else "" for way in _INTERFACES)
                    rows.append([feature, f"{height} x {width}", *times])
    start_up = [sys.executable, "-c", "import torchfej.app.files.run"]
    loading = seconds(partial(subprocess.run, start_up, check=True), 3)
    title = f"Milliseconds by interface. A command or a config first loads for {loading:.1f} s"
    return table(title, ["feature", "sides", *_INTERFACES], rows)


def _milliseconds(job: Job) -> str:
    first = seconds(job, 1, warm_up=False)
    return f"{1e3 * seconds(job, 5 if first < 0.5 else 1, warm_up=False):,.0f}"


def _command(*arguments: object) -> None:
    """Run in this process, so that the time is not that of loading torch."""
    said = io.StringIO()
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
        try:
            main([str(each) for each in arguments])
        except SystemExit as end:
            if end.code not in (0, 3):  # 3 is for a result that is written, but not feasible
                raise RuntimeError(said.getvalue()) from end


def _config(folder: Path, device: str, **keys: object) -> Job:
    def run() -> None:
        path = folder / "job.yaml"
        common = {"version": 1, "device": device, "out": tempfile.mkdtemp(dir=folder)}
        path.write_text(yaml.safe_dump(common | keys))
        _command("restore", "--config", path)

    return run


def _file_jobs(path: Path, device: str, flags: str, **keys: object) -> dict[str, Job]:
    def run() -> None:
        out = Path(tempfile.mkdtemp(dir=path.parent)) / path.name
        _command(*flags.split(), path, "-o", out, "--device", device)

    config = _config(path.parent, device, job="deblur", inputs=path.name, **keys)
    return {"command": run, "config": config}


def _as_layers(make: Callable[..., torch.nn.Module], *inputs: Tensor) -> dict[str, Job]:
    checked, unchecked = (make(check=check).to(inputs[0].device) for check in (True, False))
    return {"layer": partial(checked, *inputs), "unchecked layer": partial(unchecked, *inputs)}


def _of_files(sharp: Tensor, folder: Path, device: str) -> Features:
    kernel, point = fej.motion_kernel(*_MOTION), torch.ones(1, 1)
    path, motion = folder / "seen.png", f"deblur --motion {_MOTION[0]},{_MOTION[1]}"
    cases = {
        "deblur": (kernel, {}, motion),
        "deblur, noise given": (kernel, {"noise": _NOISE}, f"{motion} --noise {_NOISE}"),
        "deblur, no kernel": (None, {}, "deblur"),
        "denoise": (point, {}, "denoise"),
    }
    for name, (given, options, flags) in cases.items():
        seen = photographed(sharp, point if given is point else kernel, _NOISE)[0]
        fej.write_image(path, seen)
        seen, keys = seen.to(device), {"motion": list(_MOTION)} if given is kernel else {}
        keys = {"disk": 0.5} if given is point else keys
        jobs = _file_jobs(path, device, flags, **keys, **options)
        jobs["function"] = partial(fej.deblur, seen, given, **options)
        if given is not None:
            jobs |= _as_layers(partial(fej.Deblur, given, **options), seen)
        yield name, jobs


def _of_a_stack(sharp: Tensor, folder: Path, device: str) -> Features:
    generator, lens = torch.Generator().manual_seed(0), fej.gaussian_kernel(1.5, dims=3)
    sides = 20, sharp.shape[1] // 3, sharp.shape[2] // 3
    beads = 3000.0 * (torch.rand(1, *sides, generator=generator) < 0.003)
    counts = torch.poisson(fej.Blur(lens)(beads).relu() + 20, generator)
    fej.write_image(path := folder / "stack.tif", counts[0, :, None])
    jobs = _file_jobs(path, device, "deblur --gaussian 1.5,1.5,1.5", gaussian=[1.5] * 3)
    jobs["function"] = partial(fej.deblur, counts.to(device), lens)
    yield (
        "deblur, 20 slices of a third of the sides",
        jobs | _as_layers(partial(fej.Deblur, lens), counts.to(device)),
    )


def _of_sets(sharp: Tensor, folder: Path, device: str) -> Features:
    generator, truth = torch.Generator().manual_seed(0), sharp[None]
    lens = fej.Blur(fej.gaussian_kernel(1.2), "reflect")
    blur, halving = {"kind": "blur", "gaussian": 1.2, "boundary": "reflect"}, fej.Downsample(2)
    box, zeros = {"kind": "box", "low": 0, "high": 1}, torch.zeros_like(truth, device=device)
    fej.write_image(folder / "truth.png", sharp)

    def ball(operator: fej.LinearOperator) -> fej.ResidualBall:
        clean = operator(truth)
        seen = clean + _NOISE * torch.randn(clean.shape, generator=generator)
        return fej.ResidualBall(operator, seen, fej.noise_radius(seen.numel(), sigma=_NOISE))

    def jobs(known: fej.ConvexSet, steps: list[dict], prior: str | None) -> dict[str, Job]:
        sets, is_ball = [known.to(device), fej.Box(0, 1)], isinstance(known, fej.ResidualBall)
        noise = {"noise": {"sigma": _NOISE}} if is_ball else {}
        keys = {
            "truth": "truth.png",
            "observations": [{"count": 1, "operator": steps, **noise}],
            "sets": [{"kind": "residual_ball" if is_ball else "known_pixels"}, box],
            "start": "zeros",
            "prior": prior,
        }
        return {
            "function": partial(fej.restore if prior else fej.solve, sets, zeros),
            **_as_layers(partial(fej.Restore if prior else fej.Constrain, sets=sets), zeros),
            "config": _config(folder, device, **keys),
        }

    known = fej.KnownPixels(truth, torch.rand(truth.shape[2:], generator=generator) < 0.5)
    yield "restore, gaps", jobs(known, [{"kind": "mask", "keep": 0.5}], "learned")
    smaller = [blur, {"kind": "downsample", "factor": 2}]
    yield "restore, enlarging", jobs(ball(halving @ lens), smaller, "learned")
    yield "solve", jobs(ball(lens), [blur], None)

    periodic = ball(fej.Blur(lens.kernel)).to(device)
    seen, make = periodic.observation, partial(fej.DataConsistency, periodic.operator, _NOISE)
    projection = {"function": partial(fej.project, [periodic], seen)}
    yield "data consistency", projection | _as_layers(make, seen, seen)
