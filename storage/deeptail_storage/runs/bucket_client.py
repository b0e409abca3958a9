"""Requests to a bucket: the client that the AWS_ variables describe, and the retries.

obstore's own retries are off. They leave out a conditional put, and a 409 to any request, and they repeat failures that
are permanent.
"""

import asyncio
import os
import random
import re
import ssl
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from deeptail_storage.errors import InputError, StoreLostError
from deeptail_storage.runs.bucket_faults import diagnose

if TYPE_CHECKING:
    from obstore.store import S3Store

T = TypeVar("T")

_AT_ONCE = 16
_ATTEMPTS, _TIMEOUT = 12, "120s"
# Seconds: the limits of the first and of any pause, and how long after its first failure a request is still repeated.
_FIRST_PAUSE, _LONGEST_PAUSE, _RETRY_PERIOD = 0.5, 15.0, 240.0
# Without one of these sets the library would go and ask a cloud's metadata address.
_CREDENTIALS = (
    ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"),
    ("AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"),
    ("AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"),
    ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",),
)
_ENDPOINTS = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
_HEADERS = ("AWS_ACCESS_KEY_ID", "AWS_SESSION_TOKEN", "AWS_TOKEN", "AWS_REGION", "AWS_DEFAULT_REGION")
_URL = re.compile(r"https?://([\w.-]+|\[[\da-f:.]+\])(:(?P<port>\d+))?(/[\w.~%/:@+=,-]*)?", re.ASCII | re.IGNORECASE)
_AMAZON_REGION = re.compile(r"[a-z]+(-[a-z]+)+-\d+")


class Client:
    """Sends requests to one bucket, configured by the AWS_ environment `variables`."""

    def __init__(self, bucket: str, variables: Mapping[str, str]) -> None:
        try:
            from obstore.store import S3Store
        except ImportError:
            raise InputError(
                f"s3://{bucket}: a bucket needs the obstore package; install deeptail's s3 extra"
            ) from None
        if problem := _find_problem(variables):
            raise InputError(f"s3://{bucket}: {problem}")
        attempts = variables.get("AWS_MAX_ATTEMPTS", "")
        self._attempts = int(attempts) if attempts.isdecimal() else _ATTEMPTS
        self._has_answered = False
        options: Any = {"allow_http": True, "timeout": variables.get("AWS_TIMEOUT", _TIMEOUT)}
        if bundle := variables.get("AWS_CA_BUNDLE"):
            options["root_certificate"] = _read_certificates(bucket, bundle)
        try:
            self.store = S3Store(bucket, retry_config={"max_retries": 0}, client_options=options)
        except Exception:
            names = ", ".join(variables)
            raise InputError(f"s3://{bucket}: one of {names} cannot be used; check their values") from None

    def send(
        self,
        place: str,
        request: Callable[["S3Store", str], Awaitable[T]],
        keys: Iterable[str],
        before_retry: Callable[[], None],
    ) -> dict[str, T]:
        """Make the request for each key, retrying after transient faults. Returns the answers by key.

        Raises `InputError` for a permanent fault, and `StoreLostError` for a transient one that outlasts the retries.
        """
        from zarr.core.sync import sync

        waiting = list(keys)
        answers: dict[str, T] = {}
        failures: Counter[str] = Counter()
        deadlines: dict[str, float] = {}
        while errors := sync(self._send_until_failure(request, waiting, answers)):
            faults = {key: diagnose(error, self._has_answered) for key, error in errors.items()}
            for fault in faults.values():
                if not fault.is_transient:
                    raise InputError(f"{place}: {fault.explanation}")
            failures.update(faults.keys())
            for key, fault in faults.items():
                deadline = deadlines.setdefault(key, time.monotonic() + _RETRY_PERIOD)
                if failures[key] >= self._attempts or time.monotonic() > deadline:
                    raise StoreLostError(f"{place}: {fault.explanation}")
            doublings = min(max(failures[key] for key in faults) - 1, 20)
            time.sleep(random.SystemRandom().uniform(0.5, 1) * min(_FIRST_PAUSE * 2**doublings, _LONGEST_PAUSE))
            before_retry()
            waiting += faults
        return answers

    async def _send_until_failure(
        self, request: Callable[["S3Store", str], Awaitable[T]], waiting: list[str], answers: dict[str, T]
    ) -> dict[str, Exception]:
        """Send the `waiting` keys' requests concurrently, fill in `answers`, and return the errors by key.

        No request is started after a failure, which spares a busy store.
        """
        from obstore.exceptions import BaseError

        errors: dict[str, Exception] = {}

        async def work() -> None:
            while waiting and not errors:
                key = waiting.pop()
                try:
                    answers[key] = await request(self.store, key)
                    self._has_answered = True
                except Exception as error:
                    errors[key] = error

        await asyncio.gather(*(work() for _ in range(_AT_ONCE)))
        for error in errors.values():
            if not isinstance(error, BaseError | FileNotFoundError | ValueError):
                raise error  # of a local file
        return errors


def client_of(bucket: str) -> Client:
    return _cached_client(bucket, tuple(sorted(item for item in os.environ.items() if item[0].startswith("AWS_"))))


@cache
def _cached_client(bucket: str, variables: tuple[tuple[str, str], ...]) -> Client:
    return Client(bucket, dict(variables))


def _find_problem(variables: Mapping[str, str]) -> str | None:
    """What is wrong with the AWS_ variables, and the remedy; None if they are usable.

    obstore panics, with a trace on the terminal, at a value that does not fit into a URL or a header.
    """
    if not any(all(map(variables.get, names)) for names in _CREDENTIALS):
        return "there is no key for it; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
    for name in (*_ENDPOINTS, *_HEADERS):
        if not re.fullmatch(r"[!#-&(-~]*", variables.get(name, "")):
            return f"{name} holds a space, a quote, a line break or an unusual character; set it to the bare value"
    endpoints = [name for name in _ENDPOINTS if name in variables]
    for name in endpoints:
        if not (url := _URL.fullmatch(variables[name])) or int(url["port"] or 0) > 65535:
            return f"{name} is no URL; give it as https://host or https://host:port, or unset it for Amazon's S3"
    name = "AWS_REGION" if "AWS_REGION" in variables else "AWS_DEFAULT_REGION"
    if not endpoints and name in variables and not _AMAZON_REGION.fullmatch(variables[name]):
        return f"{name} is no region of Amazon's; give one such as eu-west-2, or set AWS_ENDPOINT_URL for another store"
    return None


def _read_certificates(bucket: str, bundle: str) -> bytes:
    path = Path(os.path.expanduser(bundle))
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
        return path.read_bytes()
    except OSError as error:
        cause = "holds no PEM certificate" if isinstance(error, ssl.SSLError) else f"cannot be read ({error.strerror})"
    raise InputError(f"s3://{bucket}: AWS_CA_BUNDLE names {bundle}, which {cause}; give the PEM file of the store's CA")
