"""Finding a scheduler from its address or its scheduler file."""

import ipaddress
import json
import re
import socket
from pathlib import Path

from deeptail_storage.errors import InputError

_ADDRESS = re.compile(r"(?:(tcp|tls)://)?([\w.-]+|\[[0-9a-fA-F:]+\]):(\d{1,5})")


def scheduler_address(scheduler: str, has_key: bool) -> str | None:
    """The address that an address or a scheduler file gives, or None while the file is not yet written.

    An address without a protocol uses TLS if there is a key.
    """
    text = scheduler
    if "://" not in scheduler and (Path(scheduler).exists() or not _ADDRESS.fullmatch(scheduler)):
        try:
            content = Path(scheduler).read_text(errors="replace")
        except FileNotFoundError:
            return None
        except OSError as error:
            raise InputError(f"{scheduler}: cannot be read ({error.strerror}); give a scheduler file") from None
        try:
            text = str(json.loads(content)["address"])
        except (ValueError, KeyError, TypeError):
            if not content or (content.startswith("{\n") and not content.endswith("}")):
                return None
            raise InputError(f"{scheduler}: is not a scheduler file; give one, or an address") from None
    match = _ADDRESS.fullmatch(text)
    if not match or int(match[3]) > 65535:
        raise InputError(f"scheduler is {text}; give an address such as tls://node1:8786, or a scheduler file")
    protocol = match[1] or ("tls" if has_key else "tcp")
    if protocol == "tcp" and has_key:
        raise InputError(
            f"the scheduler at {text} does not use TLS; give a tls:// address, as `deeptail cluster scheduler` prints. "
            "Only a scan without --tls can use one that has no key"
        )
    return f"{protocol}://{match[2]}:{match[3]}"


def probe(address: str) -> str:
    """Check that something listens at `address`, and return its host. Raises `OSError` where Dask would keep trying."""
    host, _, port = address.partition("://")[2].rpartition(":")
    socket.create_connection((host.strip("[]"), int(port)), timeout=2).close()
    return host.strip("[]")


def is_loopback(host: str) -> bool:
    """Whether all addresses of `host` are loopback ones. Raises `OSError` if the name does not resolve."""
    found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    return all(ipaddress.ip_address(str(entry[4][0]).partition("%")[0]).is_loopback for entry in found)
