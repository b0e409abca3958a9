"""Fingerprints, by which a run recognises its inputs."""

import hashlib
import os
from pathlib import Path

import numpy as np

_WHOLE_UP_TO = 1 << 30
_PIECES = 1024
_PIECE_BYTES = 1 << 18


def file_fingerprint(path: str | os.PathLike[str]) -> str:
    """A digest of a file's content, whatever its name or date.

    A file of up to 1 GiB is read whole. Of a larger one, the size and 1,024 evenly spaced pieces are hashed, the first
    and the last among them, so that resuming on a biobank's genotypes takes seconds. Of a folder, the names, sizes and
    contents of its files are hashed; above 1 GiB, only the starts of up to 1,024 files are read.
    """
    if os.path.isdir(path):
        return _folder_fingerprint(Path(path))
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        if size <= _WHOLE_UP_TO:
            return hashlib.file_digest(file, "sha256").hexdigest()[:32]
        digest = hashlib.sha256(str(size).encode())
        for piece in range(_PIECES):
            file.seek(piece * (size - _PIECE_BYTES) // (_PIECES - 1))
            digest.update(file.read(_PIECE_BYTES))
    return digest.hexdigest()[:32]


def _folder_fingerprint(folder: Path) -> str:
    files = sorted(Path(root, name) for root, _, names in os.walk(folder, followlinks=True) for name in names)
    sizes = [file.stat().st_size for file in files]
    digest = hashlib.sha256(
        repr([*zip((file.relative_to(folder).as_posix() for file in files), sizes, strict=True)]).encode()
    )
    is_small = sum(sizes) <= _WHOLE_UP_TO
    for path in files[:: 1 if is_small else len(files) // _PIECES + 1]:
        with path.open("rb") as file:
            digest.update(file.read(-1 if is_small else _PIECE_BYTES))
    return digest.hexdigest()[:32]


def array_fingerprint(*arrays: np.ndarray) -> str:
    """A digest of the shapes and values of arrays of numbers, or of text as objects."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(f"{array.dtype.kind}{array.shape}".encode())
        if array.dtype.kind in "OUT":
            digest.update("\0".join(array.ravel().tolist()).encode())
            continue
        flat = array.ravel()
        for piece in (flat[start : start + _PIECE_BYTES] for start in range(0, len(flat), _PIECE_BYTES)):
            if array.dtype.kind == "f":
                # NaN has many bit patterns and zero has two.
                digest.update(np.ascontiguousarray(np.where(np.isnan(piece), np.nan, piece + 0.0), "<f8").data)
            else:
                digest.update(np.ascontiguousarray(piece, "<i8").data)
    return digest.hexdigest()[:32]
