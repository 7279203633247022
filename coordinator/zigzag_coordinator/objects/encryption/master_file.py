"""The file of master keys: one to a line, in base64, with the newest first. Everything here blocks."""

import fcntl
import hmac
import os
from base64 import b64decode, b64encode
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from zigzag_common.durable_files import make_directory, replace_file
from zigzag_coordinator.errors import MasterKeyError

KEY_BYTES = 32

_MOST_BYTES = 1 << 20
_HEADING = "# The master key of a Zigzag Store. BACK IT UP: without it, no encrypted object can be read.\n"


def fingerprint(key: bytes) -> str:
    return hmac.digest(key, b"fingerprint", "sha256")[:8].hex()


def read(path: Path) -> list[bytes]:
    return _parse(path, _read_text(path))


def create_if_absent(path: Path) -> bool:
    """Says whether it did."""
    if os.path.lexists(path):  # Its folder may be read-only.
        return False
    with _changing(path):
        if is_absent := not os.path.lexists(path):
            replace_file(path, (_HEADING + _new_line()).encode())
    return is_absent


def add_key(path: Path) -> None:
    """The older keys stay, since a catalog that is recovered may still need one."""
    with _changing(path := path.resolve()):
        _parse(path, text := _read_text(path))
        replace_file(path, (_HEADING + _new_line() + text.removeprefix(_HEADING)).encode())


def _new_line() -> str:
    return f"{b64encode(os.urandom(KEY_BYTES)).decode()}\n"


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise MasterKeyError(f"Can't read the master key's file {path}: {error.strerror}.") from error
    if len(raw) > _MOST_BYTES:
        raise MasterKeyError(f"{path} is too large to be a file of master keys.")
    return raw.decode("utf-16" if raw.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig", "replace")


def _parse(path: Path, text: str) -> list[bytes]:
    keys = []
    for number, line in enumerate(text.splitlines(), 1):
        if written := line.partition("#")[0].strip():
            key = b""
            with suppress(ValueError):
                key = b64decode(written, validate=True)
            if len(key) != KEY_BYTES:
                raise MasterKeyError(f"Line {number} of {path} must be a master key: {KEY_BYTES} bytes in base64.")
            keys.append(key)
    if not keys:
        raise MasterKeyError(f"{path} holds no master key.")
    return keys


@contextmanager
def _changing(path: Path) -> Iterator[None]:
    """Several processes may share the file. The lock is on a file of its own, since this one is replaced."""
    try:
        make_directory(path.parent)
        with path.with_name(f".{path.name}.lock").open("wb") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield
    except OSError as error:
        raise MasterKeyError(f"Can't write the master key's file {path}: {error.strerror}.") from error
