"""The two databases, made to behave alike. Everything here blocks."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import psycopg
from sqlalchemy import URL, Connection, NullPool, create_engine, event
from sqlalchemy.exc import DataError, DBAPIError, IntegrityError, ProgrammingError

from zigzag_common.errors import StartupError
from zigzag_coordinator.catalog import migrations
from zigzag_coordinator.catalog.engine import outbox, postgres, pulse
from zigzag_coordinator.catalog.engine.history import HighWater
from zigzag_coordinator.catalog.engine.open_file import OpenFile
from zigzag_coordinator.catalog.engine.turns import Turns
from zigzag_coordinator.errors import CatalogUnavailableError

SQLITE_FILE = "catalog.sqlite"
MOVED_FILE = "catalog.moved"  # Beside a SQLite catalog that has been migrated. It says where to.
OLDEST_SQLITE = 3, 34  # RHEL 9's. The tests hold the catalog's SQL to it.

_NO_PRIVILEGE = "42501"
_STEPS_PER_BEAT = 100_000  # Of SQLite's virtual machine: a few milliseconds.


class Database:
    def __init__(self, url: URL, workers: int = 1) -> None:
        self.workers = workers  # Of this coordinator, each with a `Database` of its own.
        self.is_shared = url.get_backend_name() == "postgresql"  # Whether other coordinators may be using it.
        self.is_serial = not self.is_shared  # Whether writers must go one at a time, as last seen.
        arguments = {} if self.is_shared else {"timeout": 15, "check_same_thread": False}
        # We say BEGIN ourselves: neither driver's own would take the write lock. Parameters may hold masks and keys.
        self._engine = create_engine(
            url,
            isolation_level="AUTOCOMMIT",
            poolclass=NullPool,
            connect_args=arguments,
            hide_parameters=True,
            paramstyle="pyformat" if self.is_shared else "named",  # Prepared statements pass them by name.
        )
        self._connections: dict[int, Connection] = {}  # By thread.
        self._lines: dict[int, postgres.Line] = {}  # Likewise.
        self._file = None if self.is_shared else OpenFile(Path(url.database or "").absolute())
        self._logs: dict[int, OpenFile] = {}  # By thread: SQLite may make a new one while no connection is open.
        self._turns = Turns(Path(f"{self._file.path}-turn") if self._file and workers > 1 else None)
        self.high_water = HighWater()
        event.listen(self._engine, "connect", self._open_line if self.is_shared else _configure_sqlite, insert=True)
        if self.is_shared:
            event.listen(self._engine, "before_cursor_execute", outbox.flush)
        event.listen(self._engine, "after_cursor_execute", pulse.beat)

    @classmethod
    def at(cls, folder: Path, postgres_url: str | None = None, workers: int = 1) -> Self:
        if postgres_url is not None:
            return cls(postgres.parse_url(postgres_url), workers)
        if (moved := folder / MOVED_FILE).exists():
            raise StartupError(f"The catalog in {folder} has moved to {moved.read_text().strip()}. Give --database.")
        return cls.sqlite(folder / SQLITE_FILE, workers)

    @classmethod
    def sqlite(cls, file: Path, workers: int = 1) -> Self:
        if sqlite3.sqlite_version_info < OLDEST_SQLITE:
            found, oldest = (".".join(map(str, each)) for each in (sqlite3.sqlite_version_info, OLDEST_SQLITE))
            raise StartupError(
                f"This Python uses SQLite {found}, and the catalog needs {oldest} or later. "
                "Use a Python with a newer SQLite, or keep the catalog in PostgreSQL with --database."
            )
        return cls(URL.create("sqlite", database=str(file)), workers)

    def close(self) -> None:
        self._logs.clear()
        while self._connections:
            self._connections.popitem()[1].close()
        while self._lines:
            self._lines.popitem()[1].close()

    def hang_up(self, thread: int) -> None:
        """End another thread's wait for PostgreSQL. This doesn't block. Nothing can end SQLite's wait for a disk."""
        if line := self._lines.get(thread):
            line.hang_up()

    def is_working_for(self, thread: int) -> bool:
        """Whether PostgreSQL is busy with another thread's statement."""
        with self.connection() as connection:
            line = self._lines.get(thread)
            return line is not None and postgres.is_working(connection, line.backend_pid)

    def migrate(self, revision: str = "head") -> None:
        with self.connection() as connection:
            if migrations.is_current(connection):  # A coordinator that joins must not hold up the others' writes.
                return
        with self.exclusive(patient=True) as connection:
            migrations.upgrade(connection, revision)

    @contextmanager
    def connection(self) -> Iterator[Connection]:
        """This thread's connection. Each statement stands alone, unless it is inside `snapshot`."""
        thread = threading.get_ident()
        try:
            if self.is_shared and thread in self._connections and postgres.was_dropped(self._connections[thread]):
                self._discard(thread)
            if thread not in self._connections:
                self._connect(thread)
            yield self._connections[thread]
        except DBAPIError as error:
            if not _is_outage(error):
                raise
            self._discard(thread)
            cause = str(error.orig).partition("\n")[0]
            raise CatalogUnavailableError(f"The catalog can't be used: {cause}") from error

    @contextmanager
    def exclusive(self, patient: bool = False) -> Iterator[Connection]:
        """A bare transaction with no other beside it, for work on whole tables. Only a `patient` one may pause."""
        with self.connection() as connection, self._write(connection):
            if self.is_shared:
                postgres.lock_out_all(connection, patient)
                with postgres.awaiting_locks(connection):
                    outbox.flush(connection)
            yield connection

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """A bare transaction, durable once the block ends. On PostgreSQL it begins with no lock."""
        with self.connection() as connection, postgres.giving_way(), self._write(connection):
            yield connection

    @contextmanager
    def _write(self, connection: Connection) -> Iterator[None]:
        if self._file is None:
            with postgres.requiring_standby(connection), _transaction(connection, postgres.BEGIN):
                yield
            return
        with self._turns.taking(), _transaction(connection, "BEGIN IMMEDIATE"):
            yield
            self._file.require_in_place()
            self._logs[threading.get_ident()].require_in_place()

    def _connect(self, thread: int) -> None:
        if self._file:
            open_logs = [log for other, log in list(self._logs.items()) if other in self._connections]
            for file in self._file, *open_logs:
                file.require_in_place()  # Or SQLite would make a new one.
            self._logs[thread] = OpenFile(Path(f"{self._file.path}-wal"))
        self._connections[thread] = self._engine.connect()

    def _open_line(self, driver: psycopg.Connection[Any], _: object) -> None:
        self._close_line(threading.get_ident())
        self._lines[threading.get_ident()] = postgres.Line(driver)

    def _close_line(self, thread: int) -> None:
        if line := self._lines.pop(thread, None):
            line.close()

    def _discard(self, thread: int) -> None:
        self._close_line(thread)
        if broken := self._connections.pop(thread, None):
            broken.invalidate()


@contextmanager
def snapshot(connection: Connection) -> Iterator[None]:
    """Makes several reads see one state of the catalog."""
    shared = connection.dialect.name == "postgresql"
    with _transaction(connection, "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY" if shared else "BEGIN"):
        yield


@contextmanager
def _transaction(connection: Connection, begin: str) -> Iterator[None]:
    outbox.defer(connection, begin)
    try:
        yield
        outbox.send(connection, [("COMMIT", {})])
    except BaseException:
        if not connection.invalidated:
            outbox.discard(connection)
            with suppress(DBAPIError):  # The database may have rolled back by itself.
                outbox.send(connection, [("ROLLBACK", {})])
        raise


def _is_outage(error: DBAPIError) -> bool:
    """As opposed to the fault of one statement, which must not fail the others in its batch."""
    refused = getattr(error.orig, "sqlstate", None) == _NO_PRIVILEGE
    return refused or not isinstance(error, IntegrityError | ProgrammingError | DataError)


def _configure_sqlite(connection: sqlite3.Connection, _: object) -> None:
    connection.set_progress_handler(pulse.beat, _STEPS_PER_BEAT)
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA synchronous = FULL")  # In WAL mode, NORMAL can lose the last commits in a power cut.
    connection.execute("PRAGMA fullfsync = ON")  # On macOS, fsync gets a commit only as far as the drive's cache.
    connection.execute("PRAGMA journal_size_limit = 8388608")
