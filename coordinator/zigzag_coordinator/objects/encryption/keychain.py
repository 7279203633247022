"""Makes and opens data keys. The master key wraps the wrapping keys, and each of those wraps many data keys.

Invariant: a key is on stable storage before anything is wrapped by it. So a new master key wraps a few rows anew, and
no object is touched.
"""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from cryptography.hazmat.primitives.keywrap import InvalidUnwrap, aes_key_unwrap, aes_key_wrap

from zigzag_common.errors import ConflictError, InvalidArgumentError
from zigzag_common.runtime.logs import warn
from zigzag_coordinator.catalog.catalog import Catalog
from zigzag_coordinator.catalog.namespace import wrapping_keys
from zigzag_coordinator.catalog.namespace.wrapping_keys import WrappingKey
from zigzag_coordinator.catalog.records import Envelope
from zigzag_coordinator.cluster.editor import Editor
from zigzag_coordinator.errors import InvalidRequestError, MasterKeyError
from zigzag_coordinator.objects.compute import DiskThreads
from zigzag_coordinator.objects.encryption import master_file
from zigzag_coordinator.objects.encryption.master_file import KEY_BYTES, fingerprint

T = TypeVar("T")

_REMEMBER_S = 1.0  # Which wrapping key is the newest.
_FILE_PATIENCE_S = 5


@dataclass(frozen=True, slots=True)
class Secrecy:
    """What a write asks for. Nothing leaves it to the bucket."""

    with_master_key: bool = False
    customer_key: bytes | None = field(default=None, repr=False)


@dataclass(frozen=True, slots=True)
class DataKey:
    secret: bytes = field(repr=False)
    envelope: Envelope


@dataclass(frozen=True, slots=True)
class MasterStatus:
    in_use: str | None  # The fingerprint of the key that the catalog needs, if it needs one yet.
    held: list[str]  # Of those in the file.
    problem: str | None


AS_THE_BUCKET_SAYS = Secrecy()


class Keychain:
    def __init__(self, catalog: Catalog, editor: Editor, file: Path) -> None:
        self._catalog, self._editor, self.file = catalog, editor, file
        self._disk = DiskThreads(1, "master-key", _FILE_PATIENCE_S)
        self._opened: dict[int, bytes] = {}  # By number.
        self._newest, self._newest_at = 0, -_REMEMBER_S

    async def prepare(self, may_create: bool) -> None:
        """At a start. What is wrong is only logged, since all that isn't encrypted works without the key."""
        try:
            if may_create and not await self._rows() and await self._on_file(master_file.create_if_absent):
                warn("master key generated: back it up, or encrypted objects are lost with it", file=str(self.file))
            problem = (await self.status()).problem
        except MasterKeyError as error:
            problem = str(error)
        if problem:
            warn("no master key: encryption is unavailable", reason=problem)

    async def status(self) -> MasterStatus:
        return await self._status(await self._rows())

    async def _status(self, rows: list[WrappingKey]) -> MasterStatus:
        masters, problem = dict[str, bytes](), None
        try:
            masters = await self._masters()
            self._open(rows, masters)
        except MasterKeyError as error:
            problem = str(error)
        return MasterStatus(rows[-1].master if rows else None, list(masters), problem)

    async def danger(self) -> str | None:
        """Why objects that the master key protects can't be read here, or couldn't after a restart."""
        return (await self._status(rows)).problem if (rows := await self._rows()) else None

    async def new_key(self, customer_key: bytes | None) -> DataKey:
        """Wrapped by the client's key, or else by ours."""
        secret = os.urandom(KEY_BYTES)
        if customer_key:
            return DataKey(secret, Envelope(None, aes_key_wrap(customer_key, secret)))
        number = await self.newest()
        return DataKey(secret, Envelope(number, aes_key_wrap(self._opened[number], secret)))

    async def newest(self) -> int:
        """The wrapping key of new objects. Raises once the file has lost its master key, though this remembers it."""
        if (began := time.monotonic()) - self._newest_at > _REMEMBER_S:
            while not (rows := await self._rows()):
                await self._rewrap([], await self._masters())
            self._open(rows, await self._masters())
            self._newest, self._newest_at = rows[-1].number, began
        return self._newest

    async def open(self, envelope: Envelope | None, customer_key: bytes | None) -> bytes | None:
        """The data key, if there is one. A `customer_key` must be given just when it is needed."""
        opened = open_with(envelope, customer_key)
        if envelope is None or (number := envelope.wrapping_key) is None:
            return opened
        if number not in self._opened:
            self._open((await self._rows())[:number], await self._masters())
        return aes_key_unwrap(self._opened[number], envelope.wrapped)

    async def rotate(self, generate: bool, abandon: bool) -> None:
        """Have the file's first key, or a new one, wrap all. New objects get a wrapping key of their own.

        A process that still remembers the wrapping keys can do so without the old master key. Otherwise it must
        `abandon` them: their rows then stay as they are, in case that key turns up.
        """
        rows = await self._rows()
        if rows and not abandon and rows[-1].number not in self._opened:
            self._open(rows, await self._masters())  # Before the file is changed.
        if generate and not await self._on_file(master_file.create_if_absent):
            await self._on_file(master_file.add_key)
        if not await self._rewrap(rows, await self._masters()):
            raise ConflictError("Another rotation came between. Look at the master key's status, and back its file up.")
        self._newest_at = -_REMEMBER_S

    async def _rewrap(self, rows: list[WrappingKey], masters: dict[str, bytes]) -> bool:
        name, master = next(iter(masters.items()))
        self._open_those_held(rows, masters)
        keys = {row.number: self._opened.get(row.number) for row in rows} | {len(rows) + 1: os.urandom(KEY_BYTES)}
        new = [
            WrappingKey(number, name, aes_key_wrap(master, key)) if key else rows[number - 1]
            for number, key in keys.items()
        ]
        return await self._editor.edit([], wrapping_keys.swap, rows, new)

    def _open(self, rows: list[WrappingKey], masters: dict[str, bytes]) -> None:
        """Raises unless the last is among those that it can open."""
        self._open_those_held(rows, masters)
        if rows and rows[-1].master not in masters:
            raise MasterKeyError(
                f"{self.file} lacks the master key {rows[-1].master}, which objects are encrypted with. "
                "Copy the file from another coordinator, or from its backup."
            )

    def _open_those_held(self, rows: list[WrappingKey], masters: dict[str, bytes]) -> None:
        for row in rows:
            if row.master in masters and row.number not in self._opened:
                self._opened[row.number] = aes_key_unwrap(masters[row.master], row.wrapped)

    async def _rows(self) -> list[WrappingKey]:
        return await self._catalog.look_up(wrapping_keys.every)

    async def _masters(self) -> dict[str, bytes]:
        """By fingerprint, newest first. Read each time, so that a file that is put back counts at once."""
        try:
            return {fingerprint(key): key for key in await self._on_file(master_file.read)}
        except MasterKeyError as error:
            raise MasterKeyError(f"{error} Put it there, or give --master-key-file a place that lasts.") from error

    async def _on_file(self, work: Callable[[Path], T]) -> T:
        try:
            return await self._disk.run(work, self.file)
        except TimeoutError:
            raise MasterKeyError(f"The disk with {self.file} doesn't answer.") from None


def open_with(envelope: Envelope | None, customer_key: bytes | None) -> bytes | None:
    """The data key that a client's own key opens. Raises unless that is given just when it is needed, and is right."""
    if not (envelope and envelope.needs_customer_key):
        if customer_key:
            raise InvalidRequestError("This isn't encrypted with a key of the client's, so the request can't have one.")
        return None
    if not customer_key:
        raise InvalidRequestError("This is encrypted with a key of the client's (SSE-C). Send that key, over S3.")
    try:
        return aes_key_unwrap(customer_key, envelope.wrapped)
    except InvalidUnwrap:
        raise InvalidArgumentError("This isn't the key that it was encrypted with.") from None
