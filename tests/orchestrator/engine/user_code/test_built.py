"""A function and names in place of a mapping."""

import os

import pytest
import xarray as xr

import deeptail as dt


def builder(scale):
    def build(number):
        return dt.QuadraticForm([2, 1, 0.5], scale * number)

    return build


def test_it_gives_the_results_of_the_mapping_and_builds_nothing_in_the_driver(client):
    driver, build = os.getpid(), builder(3)
    options = {"client": client, "estimator": "auto:exact=false"}
    found = dt.run(lambda number: os.getpid() != driver and build(number), names=range(1, 30), **options)
    xr.testing.assert_equal(found, dt.run({number: build(number) for number in range(1, 30)}, **options))
    assert set(found["estimator"].values) == {"mc", "ce"}


def test_a_name_that_cannot_be_built_fails_alone(client):
    found = dt.run({"a": builder(1)(1), "b": 7}.__getitem__, names=["c", "b", "a"], client=client)
    assert found["status"].values.tolist() == ["ok", "failed", "failed"]
    assert found["note"].values[2] == "KeyError: 'c'"
    assert "the function gave a int; return a hypothesis" in found["note"].values[1]


def test_a_run_goes_on_only_with_the_same_function_and_names(client, tmp_path):
    def run(build, **options):
        return dt.run(build, out=tmp_path, client=client, **options)

    xr.testing.assert_equal(run(builder(3), names=[1, 2]), run(builder(3), names=(2, 1)))
    for given, options, conflict in (
        (builder(4), {"names": [1, 2]}, "function was build:code="),
        (builder(3), {"names": [1, 3]}, "hypothesis '3' came"),
        ({number: builder(3)(number) for number in (1, 2)}, {}, "function was"),
    ):
        with pytest.raises(ValueError, match=conflict):
            run(given, **options)


@pytest.mark.parametrize(
    ("given", "names", "cause"),
    [
        (abs, None, "or a function and names"),
        ({}, ["a"], "names go with a function"),
        (abs, "abc", "names is a str"),
        (abs, [], "names is empty"),
        (abs, ["a", "a"], "stands twice in names"),
    ],
)
def test_bad_arguments_are_named(client, given, names, cause):
    with pytest.raises(ValueError, match=cause):
        dt.run(given, names=names, client=client)
