import numpy as np

from deeptail_storage import fingerprint
from deeptail_storage.fingerprint import array_fingerprint, file_fingerprint


def test_a_file_is_known_by_its_content_alone(tmp_path):
    for name, data in {"a": b"one", "b": b"one", "c": b"onf"}.items():
        (tmp_path / name).write_bytes(data)
    assert file_fingerprint(tmp_path / "a") == file_fingerprint(tmp_path / "b") != file_fingerprint(tmp_path / "c")


def test_a_large_file_is_known_by_its_size_and_by_pieces_from_end_to_end(tmp_path, monkeypatch):
    monkeypatch.setattr(fingerprint, "_WHOLE_UP_TO", 100)
    monkeypatch.setattr(fingerprint, "_PIECE_BYTES", 4)
    size, found = 100_000, set()
    for data in (bytes(size), bytes(size + 1), b"x" + bytes(size - 1), bytes(size - 1) + b"x"):
        (tmp_path / "large").write_bytes(data)
        found.add(file_fingerprint(tmp_path / "large"))
    assert len(found) == 4


def test_arrays_are_known_by_value_and_shape():
    values = np.array([[0.0, np.nan], [1.0, 2.0]])
    assert array_fingerprint(values) == array_fingerprint(np.asfortranarray([[-0.0, -np.nan], [1.0, 2.0]]))
    assert array_fingerprint(values) != array_fingerprint(values.ravel())
    assert array_fingerprint(np.array(["ab", "c"], object)) != array_fingerprint(np.array(["a", "bc"], object))
