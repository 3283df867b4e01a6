"""The solver's answers for a file's pieces: kept on the disk, and read as one result."""

import itertools
import json
import shutil
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import astuple, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, get_args

import torch
from safetensors import safe_open
from safetensors.torch import save
from torch import Tensor

from torchfej.app.files.kernel import Kernel
from torchfej.app.files.places import Place
from torchfej.engine.result import Status
from torchfej.imaging.findings import Finding, Remark
from torchfej.io.destination import atomic_path, prepare_directory
from torchfej.io.image import Image, paste
from torchfej.io.source import Source
from torchfej.io.stores import digest

_FINDINGS = {kind.__name__: kind for kind in get_args(Finding)}


class Answer(NamedTuple):
    """Its tensors are on the CPU.

    Attributes:
        pixels: `(C, Z, Y, X)`, or the file that holds them. None if the piece stays as it was.
        noise: None, like `misfit`, if there was nothing to measure.
        extremes: The least and the greatest of the pixels.
        not_finite: How many of the file's own values were NaN or infinite.
        kernel: The estimate, or the best guess, on the file's own pixels.
    """

    pixels: Tensor | Path | None
    status: Status
    findings: tuple[Finding, ...] = ()
    noise: float | None = None
    misfit: float | None = None
    seconds: float = 0.0
    extremes: Sequence[float] = (0.0, 0.0)
    notes: tuple[str, ...] = ()
    not_finite: int = 0
    kernel: Kernel | None = None

    @property
    def is_unchanged(self) -> bool:
        """Whether it was found sharp, or its blur was not identified."""
        return Remark.SHARP in self.findings or Remark.UNIDENTIFIED in self.findings

    def sliceable(self) -> Any:
        """The pixels. Of a file, only the part that is then asked for is read."""
        is_file = isinstance(self.pixels, Path)
        return safe_open(self.pixels, "pt").get_slice("pixels") if is_file else self.pixels


def assembled(source: Source, places: list[Place], answers: list[Answer]) -> Source:
    """The source, with the answers in place of the pixels that they are for."""
    numbers = defaultdict(list)
    for number, place in enumerate(places):
        for channel, z in itertools.product(*place.spans[:2]):
            numbers[place.image, place.time, channel, z].append(number)

    def read(image: Image, time: int, channels: range, *parts: slice) -> Tensor:
        spans = channels, *(range(n)[part] for n, part in zip(image.shape[2:], parts, strict=True))
        planes = [numbers[image, time, channel, z] for channel in channels for z in spans[1]]
        own = set(itertools.chain(*planes))
        changed = [number for number in own if answers[number].pixels is not None]
        if len(changed) < len(own) or not all(planes):
            window = image.read(time, channels, *parts).clone()
        elif places[changed[0]].spans == spans:  # spares a large photograph its copy
            return answers[changed[0]].sliceable()[:]
        else:
            window = torch.zeros([len(span) for span in spans])
        for number in changed:
            paste(window, spans, answers[number].sliceable, places[number].spans)
        return window

    images = (replace(image, read=partial(read, image)) for image in source.images)
    return replace(source, images=tuple(images))


class WorkFolder:
    """Hidden beside a result, with a file for each piece that is done. Any process may add one."""

    def __init__(self, output: Path, fingerprint: str) -> None:
        output = output.resolve()
        self._root = output.with_name(f".{digest(output.name)}.unfinished")
        self._own = self._root / fingerprint

    def recall(self) -> dict[int, Answer]:
        """What was done for the same input and settings. Any other run's pieces are deleted."""
        for other in set(self._root.glob("*/")) - {self._own}:
            shutil.rmtree(other, ignore_errors=True)
        return {int(path.stem): _read(path) for path in self._own.glob("*.safetensors")}

    def keep(self, number: int, answer: Answer) -> Answer:
        """Move its pixels from memory to the disk."""
        path, pixels = self._own / f"{number}.safetensors", answer.pixels
        findings = [
            (type(each).__name__, [each.value] if isinstance(each, Remark) else astuple(each))
            for each in answer.findings
        ]
        summary = json.dumps([answer.status.value, *answer[3:9], findings])
        tensors = {"pixels": pixels.contiguous()} if isinstance(pixels, Tensor) else {}
        if not self._own.is_dir():
            prepare_directory(self._own)
        with atomic_path(path) as temporary:
            temporary.write_bytes(save(tensors, {"answer": summary}))
        return answer._replace(pixels=path if tensors else None)

    def remove(self) -> None:
        shutil.rmtree(self._root, ignore_errors=True)


def _read(path: Path) -> Answer:
    with safe_open(path, "pt") as file:
        status, *figures, found = json.loads(file.metadata()["answer"])
        findings = tuple(_FINDINGS[kind](*values) for kind, values in found)
        return Answer(path if file.keys() else None, Status(status), findings, *figures)
