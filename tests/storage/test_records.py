import json
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pytest

from deeptail_storage.records import Arrays, Json, from_arrays, from_json, take, to_arrays, to_json


@dataclass
class Part:
    x: np.ndarray
    y: np.ndarray | None


@dataclass
class Whole:
    scale: float
    label: str
    part: Annotated[Part | None, "part_"]
    columns: Annotated[Arrays, "column_"]


@dataclass
class Point:
    x: int


@dataclass
class Notes:
    flat: Annotated[Point, "flat_"]
    by_name: dict[str, Point]
    several: list[Point]
    free: dict[str, Json]
    unset: str | None
    rare: str | None = None


def test_arrays_come_back_without_a_copy_and_absent_parts_as_none():
    x = np.arange(3)
    arrays = to_arrays(Whole(0.5, "a", Part(x, None), {"p": x}))
    assert list(arrays) == ["scale", "label", "part_x", "column_p"]
    back = from_arrays(Whole, arrays)
    assert (back.scale, back.label, back.part.y) == (0.5, "a", None)
    assert back.part.x is back.columns["p"] is x
    assert from_arrays(Whole, to_arrays(Whole(1, "", None, {}))) == Whole(1.0, "", None, {})
    assert take(back.part, np.array([2, 0])).x.tolist() == [2, 0]


def test_a_part_that_is_only_half_stored_is_not_taken_for_absent():
    with pytest.raises(KeyError, match="part_x"):
        from_arrays(Whole, to_arrays(Whole(1, "", None, {})) | {"part_y": np.ones(1)})


def test_json_comes_back_as_records():
    notes = Notes(Point(np.int64(1)), {"a": Point(2)}, [Point(3)], {"k": [1, {"x": None}]}, None)
    stored = json.loads(json.dumps(to_json(notes)))
    assert list(stored) == ["flat_x", "by_name", "several", "free", "unset"]
    assert from_json(Notes, stored) == notes
