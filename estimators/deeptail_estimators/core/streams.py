"""Random streams, keyed so that no result depends on where or in what order batches run."""

import hashlib

import numpy as np


def stream(seed: int, *key: str | int) -> np.random.Generator:
    """Return the random generator for `seed` and a key, such as a hypothesis's name and a batch number."""
    text = "\0".join(map(str, (seed, *key))).encode("utf-8", "surrogatepass")
    return np.random.Generator(np.random.SFC64(int.from_bytes(hashlib.blake2b(text, digest_size=16).digest())))
