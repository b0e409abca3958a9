"""The key of a cluster. Whoever can reach a scheduler can run code on it, so each side must show this key."""

import datetime
import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from deeptail_storage.errors import InputError

if TYPE_CHECKING:
    from distributed import Security

# The names in a Kubernetes secret of the type kubernetes.io/tls.
KEY, CERTIFICATE = "tls.key", "tls.crt"


class Keys(NamedTuple):
    """A private key and its certificate, as PEM text."""

    key: str
    certificate: str


def new_keys(days: int = 365) -> Keys:
    """A key and its self-signed certificate. Dask's own would be RSA, which takes a tenth of a second to make."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "deeptail")])
    certificate = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=now - datetime.timedelta(days=1),  # another machine's clock may be behind
        not_valid_after=now + datetime.timedelta(days=days),
    ).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return Keys(private.decode(), certificate.public_bytes(pem).decode())


def make_keys(folder: Path, days: int = 365) -> None:
    """Write new keys, readable by the owner alone."""
    if (folder / KEY).exists() or (folder / CERTIFICATE).exists():
        raise InputError(f"{folder}: already holds a key; use it, or give another folder")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name, text in zip((KEY, CERTIFICATE), new_keys(days), strict=True):
            with open(os.open(folder / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                file.write(text)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written to ({error.strerror}); give another folder") from None


def personal_folder() -> Path:
    """The folder of the key that a user's commands share when they are given no ``--tls``."""
    return Path(os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config"), "deeptail", "keys")


def personal_keys() -> Path:
    """The `personal_folder`, with a key made in it on first use."""
    folder = personal_folder()
    try:
        if not folder.exists():
            folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder.parent) as drafts:
                make_keys(Path(drafts, "keys"), days=36500)
                Path(drafts, "keys").rename(folder)
    except OSError as error:
        if not os.path.exists(folder):  # or else a command that started at the same moment has made it
            raise InputError(
                f"{folder}: cannot be made ({error.strerror}); run `deeptail cluster keys DIR` and give --tls DIR"
            ) from None
    return folder


def keys_in(folder: Path) -> Keys:
    """Read the keys in a folder, refusing those that do not match or that any user could read."""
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
    return Keys((folder / KEY).read_text(), (folder / CERTIFICATE).read_text())


def security(keys: Keys | Path | None) -> "Security":
    from distributed import Security

    if keys is None:
        return Security(require_encryption=False)
    key, certificate = keys_in(keys) if isinstance(keys, Path) else keys
    parts = {"cert": certificate, "key": key}
    roles = {f"tls_{role}_{part}": parts[part] for role in ("client", "scheduler", "worker") for part in parts}
    return Security(require_encryption=True, tls_ca_file=certificate, **roles)
