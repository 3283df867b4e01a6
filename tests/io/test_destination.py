import os
from types import SimpleNamespace

import pytest

from torchfej.io.destination import atomic_path, claim, is_same_file, prepare_directory


def test_a_file_appears_only_when_complete_with_ordinary_permissions(tmp_path):
    path, ordinary = tmp_path / ("é" * 120 + ".png"), tmp_path / "ordinary"
    ordinary.touch()
    with atomic_path(path) as temporary:
        temporary.write_text("new")
        assert (temporary.parent, temporary.name[0], temporary.suffix) == (tmp_path, ".", ".part")
        assert not path.exists()
    assert path.read_text() == "new"
    assert path.stat().st_mode == ordinary.stat().st_mode
    assert set(tmp_path.iterdir()) == {path, ordinary}


def test_an_interruption_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "a.png"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_failure_names_the_final_file(tmp_path):
    with pytest.raises(OSError, match=r"a\.png: cannot be"), atomic_path(tmp_path / "no/a.png"):
        pass


def test_a_folder_is_created_and_left_empty(tmp_path):
    prepare_directory(tmp_path / "a/b")
    assert list((tmp_path / "a/b").iterdir()) == []


@pytest.mark.parametrize("name", ["file", "file/below"])
def test_a_file_in_the_way_is_found(tmp_path, name):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match=r"file.*another output folder"):
        prepare_directory(tmp_path / name)


def test_an_existing_folder_that_refuses_files_is_found(tmp_path, monkeypatch):
    attempts = []

    def refuse(*arguments, **options):  # permission bits would not stop an administrator
        attempts.append(arguments)
        assert len(attempts) < 5, "a refusal is taken for a name in use"
        raise PermissionError(13, "Permission denied")

    with monkeypatch.context() as windows, pytest.raises(PermissionError, match="cannot write in"):
        windows.setattr("io.open", refuse)
        windows.setattr("os.open", refuse)
        windows.setattr("tempfile._os", SimpleNamespace(**vars(os) | {"name": "nt"}))
        prepare_directory(tmp_path)


def test_files_are_told_apart_on_a_drive_that_numbers_them_all_zero(tmp_path, monkeypatch):
    image, kernel = tmp_path / "image", tmp_path / "kernel"
    image.touch()
    kernel.touch()

    def unnumbered(path, **options):
        mode, _, *others = os.stat(path, **options)  # noqa: PTH116
        return os.stat_result((mode, 0, *others))

    monkeypatch.setattr("pathlib.Path.stat", unnumbered)
    assert not is_same_file(image, kernel)
    claim([image], inputs=[kernel])
    with pytest.raises(ValueError, match="is an input"):
        claim([tmp_path / "new/../image"], inputs=[image])


def test_a_spare_name_that_is_too_long_does_not_stop_the_others(tmp_path):
    claim([tmp_path / "a.png", tmp_path / ("a" * 300)], inputs=[])
