"""Batches, overlap, and running out of memory."""

import threading
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfej.app.files import pipeline, saving, solver
from torchfej.app.files.pieces import OpenFile, Piece


@pytest.fixture
def watch(monkeypatch):
    """Show each batch and its tile size to a function, which may raise, before it is solved."""

    def install(observe, real=solver.deblur):
        def watched(images, kernel, **options):
            observe(images, options["tile"])
            return real(images, kernel, **options)

        monkeypatch.setattr(solver, "deblur", watched)

    return install


def test_images_of_one_size_are_batched_and_get_their_own_results(deblur, blurred, watch):
    for seed, width in enumerate([24, 16, 24, 16, 24]):
        np.save(f"{seed}.npy", blurred(24, width, seed=seed))
    deblur("*.npy", "--batch-size", 1, "-o", "alone")
    shapes = []
    watch(lambda images, tile: shapes.append(tuple(images.shape)))
    deblur("*.npy", "-o", "together")
    assert shapes == [(3, 1, 24, 24), (2, 1, 24, 16)]
    for path in Path().glob("*.npy"):
        assert np.load("together" / path) == pytest.approx(np.load("alone" / path), abs=1e-3)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(st.integers(1, 40), min_size=30, max_size=120))
def test_batching_loses_nothing_and_holds_a_bounded_number_of_pixels(widths):
    budget, held, seen = 60, [], []

    def pieces():
        for number, width in enumerate(widths):
            assert sum(held) <= 4 * budget
            held.append(width)
            yield Piece(None, number, torch.empty(1, 1, width), None)

    for batch in pipeline.in_batches(pieces(), lambda piece: budget // piece.pixel_count):
        (width,) = {piece.pixel_count for piece in batch}
        assert len(batch) * width <= budget
        held.append(-len(batch) * width)
        seen += [piece.number for piece in batch]
    assert sorted(seen) == list(range(len(widths)))


def test_one_file_is_read_and_one_written_while_another_is_solved(
    deblur, photo, watch, monkeypatch
):
    all_three_at_once = threading.Barrier(3, timeout=20)

    def meeting_at(call, function):
        calls = iter(range(1, 10))

        def wrapped(*arguments):
            if next(calls) == call:
                all_three_at_once.wait()
            return function(*arguments)

        return wrapped

    monkeypatch.setattr(saving, "write_source", meeting_at(1, saving.write_source))
    watch(meeting_at(2, lambda images, tile: None))
    monkeypatch.setattr(pipeline, "OpenFile", meeting_at(3, OpenFile))
    sources = [photo(f"{name}.png") for name in "abc"]
    assert "3 restored" in deblur(*sources, "--batch-size", 1, "-o", "out").out


def test_a_large_image_has_the_memory_to_itself(deblur, photo, watch, monkeypatch):
    files, alive = weakref.WeakSet(), []

    def read_and_track(*arguments):
        files.add(file := OpenFile(*arguments))
        return file

    monkeypatch.setattr(pipeline, "_LARGE_PIXELS", 100)
    monkeypatch.setattr(pipeline, "OpenFile", read_and_track)
    watch(lambda images, tile: alive.append([file.task.source.name for file in files]))
    deblur(*(photo(f"{name}.png") for name in "abc"), "--batch-size", 1, "-o", "out")
    assert alive == [["a.png"], ["b.png"], ["c.png"]]


@pytest.mark.slow
@pytest.mark.parametrize(
    "error",
    [torch.OutOfMemoryError(), MemoryError(), RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED")],
)
def test_lack_of_memory_halves_the_batch_and_then_the_tile(deblur, photo, watch, report, error):
    attempts = []

    def fail_unless_small(images, tile):
        attempts.append((len(images), tile))
        if tile is None:
            raise error

    watch(fail_unless_small)
    sources = [photo(f"{name}.png", (16, 128)) for name in "abcd"]
    assert deblur(*sources, "-o", "out").code == 0
    assert attempts == [(4, None), (2, None), (1, None), *[(1, 64)] * 4]
    assert all("tiles of 64" in row["notes"] for row in report())


def test_a_file_that_never_fits_fails_alone(deblur, photo, watch, report):
    def fail_if_wide(images, tile):
        if images.shape[-1] > 100:
            torch.empty(2**60, dtype=torch.uint8)

    watch(fail_if_wide)
    assert deblur(photo("a.png", (16, 128)), photo("b.png"), "-o", "out").code == 1
    assert "does not fit in the memory" in report()[0]["notes"]
    assert report()[1]["status"] == "feasible" and "memory" not in report()[1]["notes"]


@pytest.mark.parametrize(("module", "stage"), [(pipeline, "OpenFile"), (saving, "write_source")])
def test_so_does_one_that_cannot_be_held_outside_the_solver(
    deblur, photo, report, monkeypatch, module, stage
):
    sizes, real = iter([2**60, 1]), getattr(module, stage)

    def greedy_at_first(*arguments):
        torch.empty(next(sizes), dtype=torch.uint8)
        return real(*arguments)

    monkeypatch.setattr(module, stage, greedy_at_first)
    assert deblur(photo("a.png"), photo("b.png"), "-o", "out").code == 1
    assert [row["status"] for row in report()] == ["failed", "feasible"]
    assert "does not fit in memory" in report()[0]["notes"]


def test_an_image_that_the_solver_refuses_does_not_take_its_batch_along(deblur, watch, report):
    def refuse_black(images, tile):
        if (images.amax((1, 2, 3)) == 0).any():
            raise ValueError("too dark")

    watch(refuse_black)
    for level in (0.0, 0.5):
        np.save(f"{level}.npy", np.full((16, 16), level))
    deblur("*.npy", "-o", "out")
    assert [row["status"] for row in report()] == ["failed", "feasible"]
