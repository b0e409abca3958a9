"""The key of a cluster. Whoever can reach a scheduler can run code on it, so each side must show this key."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from deeptail.storage.errors import InputError

if TYPE_CHECKING:
    from distributed import Security

# The names in a Kubernetes secret of the type kubernetes.io/tls.
KEY, CERTIFICATE = "tls.key", "tls.crt"


def make_keys(folder: Path) -> None:
    """Write a new key and its self-signed certificate, readable by the owner alone."""
    from distributed import Security

    if (folder / KEY).exists() or (folder / CERTIFICATE).exists():
        raise InputError(f"{folder}: already holds a key; use it, or give another folder")
    try:
        made = Security.temporary()
    except ImportError:
        raise InputError("making a key needs the cryptography package; install deeptail's slurm extra") from None
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name, text in ((KEY, made.tls_client_key), (CERTIFICATE, made.tls_client_cert)):
            with open(os.open(folder / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                file.write(text)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written to ({error.strerror}); give another folder") from None


def check_keys(folder: Path) -> None:
    import ssl

    for name in (KEY, CERTIFICATE):
        if not os.access(folder / name, os.R_OK):
            raise InputError(f"{folder / name}: cannot be read; give a folder made by `deeptail cluster keys`")
    # A group may read it, because that is how Kubernetes hands a secret to a pod that is not root.
    if (folder / KEY).stat().st_mode & 0o007:
        raise InputError(f"{folder / KEY}: any user can read this key and run code as you; run chmod 600 on it")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_cert_chain(folder / CERTIFICATE, folder / KEY, password="")
    except ssl.SSLError:
        raise InputError(f"{folder}: the key and certificate do not match; run `deeptail cluster keys` anew") from None


def security(folder: Path | None) -> "Security":
    from distributed import Security

    if folder is None:
        return Security(require_encryption=False)
    files = {"cert": str(folder / CERTIFICATE), "key": str(folder / KEY)}
    roles = {f"tls_{role}_{part}": files[part] for role in ("client", "scheduler", "worker") for part in files}
    return Security(require_encryption=True, tls_ca_file=files["cert"], **roles)
