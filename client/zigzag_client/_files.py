"""A file that appears whole or not at all."""

import os
import secrets
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from zigzag_client._settings import StrPath


class AtomicFile:
    """Written under a temporary name beside its target, and renamed on commit. Every method may block.

    As with `open`, a symbolic link is followed, and a file that is replaced keeps its permissions. A device or a pipe
    is written in place, since a rename would replace the device itself.
    """

    _file: BinaryIO

    def __init__(self, path: StrPath) -> None:
        self._target = Path(path)
        self._temporary: Path | None = None
        self._replaces = False

    def open(self) -> None:
        try:
            mode = self._target.stat().st_mode
        except FileNotFoundError:
            self._open_temporary(0o666)
            return
        if stat.S_ISREG(mode):
            self._replaces = True
            self._open_temporary(0o600)
            os.fchmod(self._file.fileno(), mode & 0o777)
        else:
            self._file = self._target.open("wb")

    def write(self, pieces: Iterable[bytes]) -> None:
        self._file.writelines(pieces)

    def commit(self) -> None:
        self._file.flush()
        if self._replaces:  # Or a power cut could leave neither the old bytes nor the new.
            os.fsync(self._file.fileno())
        self._file.close()
        if self._temporary:
            self._temporary.replace(self._target)
            self._temporary = None

    def discard(self) -> None:
        if hasattr(self, "_file"):
            with suppress(OSError):  # Closing flushes, and would only repeat the error that brought us here.
                self._file.close()
        if self._temporary:
            self._temporary.unlink(missing_ok=True)

    def _open_temporary(self, mode: int) -> None:
        resolved = self._target.resolve()
        # Not made from the target's name, which may already be as long as a name can be.
        temporary = resolved.with_name(f".zigzag-{secrets.token_hex(8)}.part")
        try:
            descriptor = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        except OSError as error:
            error.filename = os.fspath(self._target)
            raise
        self._target, self._temporary, self._file = resolved, temporary, os.fdopen(descriptor, "wb")
