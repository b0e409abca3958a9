import errno
import fcntl
import shutil

import numpy as np
import pytest

from deeptail_storage.errors import InputError
from deeptail_storage.runs import run_folder
from deeptail_storage.runs.durable import WriteError
from deeptail_storage.runs.folders import folder_at


def save(folder, *values):
    for value in values:
        folder.write_checkpoint({"x": np.array([value])}, {})


def newest(path):
    said = []
    stored = folder_at(path).read_checkpoint(said.append)
    return stored and stored[0]["x"].item(), len(said)


@pytest.fixture
def path(tmp_path):
    with folder_at(tmp_path).locked() as folder:
        folder.write_inputs({}, {})
        save(folder, 1, 2, 3)
    return tmp_path


def test_the_last_two_whole_checkpoints_are_kept(path):
    assert sorted(item.name for item in (path / "checkpoints").iterdir()) == ["00000002.zarr", "00000003.zarr"]
    shutil.rmtree(path / "checkpoints/00000003.zarr/x")
    (path / "checkpoints/.00000004.zarr.new.partial/x").mkdir(parents=True)
    assert newest(path) == (2, 1)
    with folder_at(path).locked() as folder:
        folder.read_checkpoint(lambda line: None)
        save(folder, 4)
    assert sorted(item.name for item in (path / "checkpoints").iterdir()) == ["00000002.zarr", "00000004.zarr"]
    assert newest(path) == (4, 0)


def test_days_of_work_are_not_thrown_away_unasked_when_both_checkpoints_are_damaged(path):
    for store in (path / "checkpoints").iterdir():
        (store / "zarr.json").write_text("")
    with pytest.raises(InputError, match="restore one from a copy, or delete"):
        newest(path)


def test_a_reader_is_not_misled_by_a_checkpoint_that_is_removed_under_it(path, monkeypatch):
    read = run_folder.read_sealed
    with folder_at(path).locked() as writer:

        def overtaken(*arguments):
            monkeypatch.setattr(run_folder, "read_sealed", read)
            save(writer, 4, 5)
            return read(*arguments)

        monkeypatch.setattr(run_folder, "read_sealed", overtaken)
        assert newest(path) == (5, 0)


def test_a_second_writer_is_stopped_even_where_locks_do_not_work(path, monkeypatch):
    def no_locks(*arguments):
        raise OSError(errno.ENOLCK, "")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    with folder_at(path).locked() as first, folder_at(path).locked() as second:
        save(first, 4, 5, 6)
        with pytest.raises(WriteError, match="another process"):
            save(second, 7)
    assert newest(path) == (6, 0)


def test_a_reader_sees_whether_there_is_a_writer(path):
    with folder_at(path).locked():
        assert folder_at(path).has_writer
    assert not folder_at(path).has_writer


def test_a_later_format_is_refused_and_not_taken_for_damage(path, monkeypatch):
    with monkeypatch.context() as patch, folder_at(path).locked() as folder:
        patch.setattr(run_folder, "FORMAT", 99)
        save(folder, 4)
    with pytest.raises(InputError, match=r"has format 99.*upgrade deeptail"):
        newest(path)
