"""Requests to a bucket are repeated after a passing fault, and a lasting error is named at once."""

import os

import numpy as np
import pytest
from obstore.exceptions import GenericError

from deeptail_storage.errors import InputError, StoreLostError, WriteError
from deeptail_storage.runs import bucket_folder
from deeptail_storage.runs.bucket import BucketPath
from deeptail_storage.runs.folders import folder_at
from tests.deploy import s3
from tests.deploy.support import scan_of_demo
from tests.deploy.test_buckets import assert_no_secret, deeptail, out, pytestmark, server, store  # noqa: F401
from tests.orchestrator.engine.driver.support import DEEPTAIL, started

# ruff: noqa: F811

CONFLICT = s3.answer(409, "ConditionalRequestConflict")
PASSING = {
    "reset": "reset",
    "timeout": "stalled",
    "landed-then-reset": "answer reset",
    "landed-then-timeout": "answer stalled",
    "conflict": CONFLICT,
    "idle-socket": s3.answer(400, "RequestTimeout"),
}


@pytest.fixture(autouse=True)
def few_attempts(store, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "3")
    monkeypatch.setenv("AWS_TIMEOUT", "1s")
    monkeypatch.setattr(bucket_folder, "_BEAT", 3600)


@pytest.fixture(scope="module")
def secure_server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("secure")
    bundle = s3.make_certificates(folder)
    with s3.running(folder, MINIO_SITE_REGION="eu-west-2") as relay:
        endpoint = relay.variables["AWS_ENDPOINT_URL"].replace("http:", "https:")
        yield {"AWS_ENDPOINT_URL": endpoint, "AWS_CA_BUNDLE": str(bundle), "AWS_REGION": "eu-west-2"}


@pytest.fixture
def secure(secure_server, store, monkeypatch):
    for name, value in secure_server.items():
        monkeypatch.setenv(name, value)


def fail_once(store, sign, fault, meanwhile=lambda: None):
    """Returns a list that is emptied when a request with the `sign` has met the fault."""
    left = [fault]

    def choose(piece):
        if left and sign in piece.lower():
            chosen = left.pop()
            meanwhile()
            return chosen
        return None

    store.fault = choose
    return left


def assert_lasting(store, cause, capfd):
    done = deeptail("status", "s3://runs/x")
    assert (done.exit_code, done.stderr.count("\n"), capfd.readouterr().err) == (2, 1, ""), done.stderr
    assert cause in done.stderr
    assert_no_secret(store, done.stderr)


@pytest.mark.parametrize("fault", PASSING)
def test_the_commit_of_a_checkpoint_is_repeated(store, out, fault):
    with folder_at(out).locked() as folder:
        left = fail_once(store, b"if-none-match", PASSING[fault])
        folder.write_checkpoint({"weight": np.ones(3)}, {})
    assert (left, folder._numbers()) == ([], [1])
    assert folder_at(out).read_checkpoint(pytest.fail).arrays["weight"].all()


@pytest.mark.parametrize("fault", ["answer reset", CONFLICT], ids=["reset", "conflict"])
def test_every_kind_of_request_is_repeated(store, out, fault):
    place = BucketPath.of(out) / "object"
    for sign, request, result in (
        (b"put /", lambda: place.write_bytes(b"content"), None),
        (b"get /", place.read_bytes, b"content"),
        (b"list-type", place.exists, True),
        (b"list-type", place.parent.files, ["object"]),
        (b"delete", place.remove, None),
    ):
        left = fail_once(store, sign, fault)
        assert (request(), left) == (result, [])
    assert not place.exists()


@pytest.mark.parametrize("fault", [None, "reset", CONFLICT], ids=["none", "reset", "conflict"])
def test_of_two_writers_of_the_same_content_only_one_commits(store, out, fault):
    place, rival = BucketPath.of(out) / "zarr.json", []
    fail_once(store, b"if-none-match", fault, lambda: rival.append(place.create(b"the same")))
    assert [place.create(b"the same"), *rival] == [False, True]


def test_a_writer_that_was_replaced_during_a_fault_does_not_repeat_its_commit(store, out, monkeypatch):
    monkeypatch.setattr(bucket_folder, "_LAPSE", 0)
    monkeypatch.setenv("AWS_TIMEOUT", "30s")
    second = folder_at(out).locked()
    with folder_at(out).locked() as first:
        first.write_inputs({"name": np.arange(2)}, {})
        first.write_checkpoint({"weight": np.ones(3)}, {})
        fail_once(store, b"if-none-match", s3.answer(503), second.__enter__)
        with pytest.raises(WriteError, match="another process has taken over"):
            first.write_checkpoint({"weight": np.zeros(3)}, {})
    second.__exit__(None, None, None)
    assert folder_at(out).read_checkpoint(pytest.fail).arrays["weight"].all()


def test_a_frozen_writer_does_not_take_a_later_lease_of_the_same_number_for_its_own(out, monkeypatch):
    monkeypatch.setattr(bucket_folder, "_LAPSE", 0)
    later = folder_at(out).locked()
    with folder_at(out).locked() as frozen:
        with folder_at(out).locked():
            pass
        third = later.__enter__()
        with pytest.raises(WriteError, match="another process has taken over"):
            frozen.write_checkpoint({"weight": np.zeros(3)}, {})
    third.write_checkpoint({"weight": np.ones(3)}, {})
    later.__exit__(None, None, None)


def test_a_conflict_that_goes_on_is_an_outage_and_no_second_writer(store, out):
    with folder_at(out).locked() as folder:
        store.fault = lambda piece: CONFLICT if b"if-none-match" in piece else None
        with pytest.raises(StoreLostError, match="keeps answering 409"):
            folder.write_checkpoint({"weight": np.ones(3)}, {})


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (s3.answer(400, "IllegalLocationConstraintException"), "set AWS_REGION"),
        (s3.answer(400, "InvalidRegion"), "set AWS_REGION"),
        (s3.answer(301, "PermanentRedirect"), "set AWS_REGION"),
        (s3.answer(400, "TokenRefreshRequired"), "renew AWS_SESSION_TOKEN"),
        (s3.answer(400, "InvalidArgument"), "refuses the request (400 InvalidArgument)"),
        (s3.answer(404), "refuses the request (404)"),
        (s3.answer(405, "MethodNotAllowed"), "refuses the request (405 MethodNotAllowed)"),
        (s3.answer(507, "XMinioStorageFull"), "the bucket is full"),
        (s3.answer(501), "lacks conditional writes"),
        (s3.answer(200, body="<html><meta charset=utf-8></html>"), "not that of an S3 store"),
        (s3.answer(400, body="The plain HTTP request was sent to HTTPS port"), "use https://"),
        (b"\x15\x03\x01\x00\x02\x02\x46", "use https://"),  # a TLS alert
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_lasting_answer_gives_status_2_and_is_not_asked_for_again(store, capfd, answer, cause):
    asked = []
    store.fault = lambda piece: asked.append(piece) or answer
    assert_lasting(store, cause, capfd)
    assert len(asked) == 1


def test_a_name_that_looks_like_an_error_does_not_make_an_outage_lasting(store, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    store.fault = lambda piece: s3.answer(503, "SlowDown")
    assert deeptail("status", "s3://runs/a redirect/AccessDenied").exit_code == 75


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("AWS_ENDPOINT_URL", "127.0.0.1:9", "AWS_ENDPOINT_URL is no URL"),
        ("AWS_ENDPOINT_URL", "127.0.0.1", "AWS_ENDPOINT_URL is no URL"),
        ("AWS_ENDPOINT_URL", "s3://127.0.0.1", "AWS_ENDPOINT_URL is no URL"),
        ("AWS_ENDPOINT_URL", "http://127.0.0.1:99999", "AWS_ENDPOINT_URL is no URL"),
        ("AWS_ENDPOINT_URL", "", "AWS_ENDPOINT_URL is no URL"),
        ("AWS_ENDPOINT_URL_S3", "127.0.0.1:9", "AWS_ENDPOINT_URL_S3 is no URL"),
        ("AWS_ENDPOINT_URL", '"http://127.0.0.1"', "AWS_ENDPOINT_URL holds a space, a quote"),
        ("AWS_ACCESS_KEY_ID", f"{s3.KEY}\n", "AWS_ACCESS_KEY_ID holds a space"),
        ("AWS_SESSION_TOKEN", "token\r", "AWS_SESSION_TOKEN holds a space"),
        ("AWS_CA_BUNDLE", "absent.pem", "absent.pem, which cannot be read (No such file"),
        ("AWS_CA_BUNDLE", __file__, "holds no PEM certificate"),
    ],
)
def test_a_malformed_variable_is_named_before_a_client_is_made(store, monkeypatch, capfd, name, value, cause):
    monkeypatch.setattr("obstore.store.S3Store", None)
    monkeypatch.setenv(name, value)
    assert_lasting(store, cause, capfd)


def test_a_mistyped_region_of_amazon_is_named_before_a_client_is_made(store, monkeypatch, capfd):
    monkeypatch.setattr("obstore.store.S3Store", None)
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    monkeypatch.setenv("AWS_REGION", "eu-west2")
    assert_lasting(store, "AWS_REGION is no region", capfd)


def test_an_unknown_host_is_a_mistake_only_until_the_store_has_answered(store, out, monkeypatch):
    """The library's error is imitated, so that no name server is asked."""

    def fail(*_):
        raise GenericError(
            'HttpError { kind: Connect, source: ConnectError( "dns error", Custom { kind: Uncategorized, error: '
            '"failed to lookup address information: Name or service not known", }, ), }'
        )

    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    monkeypatch.setenv("AWS_REGION", "of-a-new-client")
    monkeypatch.setattr("obstore.store.S3Store.get_async", fail)
    place = BucketPath.of(out)
    with pytest.raises(InputError, match="host name is unknown"):
        place.read_bytes()
    assert not place.exists()
    with pytest.raises(StoreLostError):
        place.read_bytes()


def test_https_to_a_plain_port_is_named(store, monkeypatch, capfd):
    monkeypatch.setenv("AWS_ENDPOINT_URL", os.environ["AWS_ENDPOINT_URL"].replace("http:", "https:"))
    store.fault = lambda piece: s3.answer(400)
    assert_lasting(store, "does not speak TLS", capfd)


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("AWS_CA_BUNDLE", None, "", "set AWS_CA_BUNDLE"),
        ("AWS_ENDPOINT_URL", "https:", "http:", "use https://"),
        ("AWS_ENDPOINT_URL", "127.0.0.1", "localhost", "certificate is for another host"),
        ("AWS_REGION", None, "us-west-2", "set AWS_REGION"),
    ],
)
def test_a_wrong_setting_for_a_secure_store_is_named(store, secure, monkeypatch, capfd, name, old, new, cause):
    for variable in ("NO_PROXY", "no_proxy"):
        monkeypatch.setenv(variable, "127.0.0.1,localhost")
    monkeypatch.setenv(name, os.environ[name].replace(old, new) if old else new)
    assert_lasting(store, cause, capfd)


def test_the_driver_and_its_workers_trust_a_private_ca(secure, out, local, expected, tmp_path):
    command = [*DEEPTAIL, *scan_of_demo(local), "--out", out, "--workers", 2]
    with started(command, tmp_path / "log", {"AWS_TIMEOUT": "60s"}) as driver:
        assert driver.wait(600) == 0, (tmp_path / "log").read_text()
    assert folder_at(out).table.read_bytes() == expected
