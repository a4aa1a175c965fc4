"""Makes and loads a cluster's one certificate and key. Whoever holds them is root on all of its machines."""

import os
import ssl
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from distributed.security import Security

from spacenet.common.caller import give_to_caller, make_folders
from spacenet.errors import InputError

_CERTIFICATE, _KEY = "cluster.crt", "cluster.key"
_VALID_FOR = timedelta(days=3650)
_BACKDATED = timedelta(days=1)
"""The certificate is valid from this long ago, for the sake of a machine whose clock is behind."""


def make_credentials(folder: Path) -> bool:
    """Write new credentials into a folder. Return False, and change nothing, if it has some already."""
    if any(os.path.lexists(folder / name) for name in (_CERTIFICATE, _KEY)):
        return False
    try:
        make_folders(folder)
        if not any(folder.iterdir()):
            folder.chmod(0o700)
        for name, content in zip((_CERTIFICATE, _KEY), _self_signed(), strict=True):
            with open(folder / name, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.write(content)
            give_to_caller(folder / name)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Give another --credentials.") from None
    return True


def load_credentials(folder: Path) -> Security:
    """Return TLS settings under which both ends of a connection show the certificate, and trust no other."""
    certificate, key = (str(folder.absolute() / name) for name in (_CERTIFICATE, _KEY))
    files = {f"tls_{role}_cert": certificate for role in ("scheduler", "worker", "client")}
    files |= {f"tls_{role}_key": key for role in ("scheduler", "worker", "client")}
    security = Security(require_encryption=True, tls_ca_file=certificate, **files)
    try:
        security.get_connection_args("client")
        is_exposed = (
            sys.platform != "win32" and os.stat(key).st_mode & 0o077 and folder.stat().st_mode & 0o011
        )
    except OSError as error:
        cause = "they are damaged" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(
            f"Cannot use {_CERTIFICATE} and {_KEY} in {folder}: {cause}. Copy the folder that "
            "`spacenet cluster start` made."
        ) from None
    if is_exposed:
        raise InputError(f"Other users can read {key}, which gives root on the cluster. Run: chmod 600 {key}")
    return security


def _self_signed() -> tuple[bytes, bytes]:
    """Return a new self-signed certificate and its private key, both as PEM."""
    key = ec.generate_private_key(ec.SECP256R1())
    now = datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, f"spacenet-{os.urandom(8).hex()}")])
    unsigned = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - _BACKDATED)
        .not_valid_after(now + _VALID_FOR)
    )
    pem = serialization.Encoding.PEM
    return (
        unsigned.sign(key, hashes.SHA256()).public_bytes(pem),
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()),
    )
