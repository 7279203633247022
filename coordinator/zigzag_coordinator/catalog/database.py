"""The two databases, made to behave alike. Everything here blocks.

Invariant: write transactions run one at a time, across all coordinators. SQLite does that by itself; on PostgreSQL each
takes one advisory lock. So there are no deadlocks and no anomalies, and the journal has a total order.
"""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

from sqlalchemy import URL, Connection, NullPool, bindparam, create_engine, event, make_url, select
from sqlalchemy.exc import ArgumentError, DBAPIError, IntegrityError, ProgrammingError

from zigzag_coordinator.catalog import journal, migrations, schema
from zigzag_coordinator.catalog.transaction import Transaction
from zigzag_coordinator.errors import CatalogUnavailableError, RunClosedError
from zigzag_node.errors import StartupError

SQLITE_FILE = "catalog.sqlite"

_WRITE_LOCK = int.from_bytes(b"zigzag")
_POSTGRES_ARGUMENTS = {
    "connect_timeout": 5,
    "tcp_user_timeout": 15_000,
    "keepalives_idle": 5,
    "keepalives_interval": 5,
    # The idle timeout frees the write lock from a coordinator that froze while it held it.
    "options": "-c synchronous_commit=on -c lock_timeout=15s -c idle_in_transaction_session_timeout=5s -c jit=off",
}
_POSITION = select(
    schema.cluster.c.sequence,
    select(schema.runs.c.closed).where(schema.runs.c.id == bindparam("run")).scalar_subquery(),
)


class Database:
    def __init__(self, url: URL) -> None:
        self.is_shared = url.get_backend_name() == "postgresql"  # Whether other coordinators may be using it.
        arguments = _POSTGRES_ARGUMENTS if self.is_shared else {"timeout": 15, "check_same_thread": False}
        # We say BEGIN ourselves: neither driver's own would take the write lock. Parameters may hold masks and keys.
        self._engine = create_engine(
            url, isolation_level="AUTOCOMMIT", poolclass=NullPool, connect_args=arguments, hide_parameters=True
        )
        self._connections: dict[int, Connection] = {}  # By thread.
        if not self.is_shared:
            event.listen(self._engine, "connect", _configure_sqlite)

    @classmethod
    def at(cls, folder: Path, postgres_url: str | None = None) -> Self:
        if postgres_url is None:
            return cls(URL.create("sqlite", database=str(folder / SQLITE_FILE)))
        with suppress(ArgumentError, ValueError):
            if (url := make_url(postgres_url)).get_backend_name() in ("postgresql", "postgres"):
                return cls(url.set(drivername="postgresql+psycopg"))
        raise StartupError("--database must be a URL like postgresql://user:password@host/name.")

    def close(self) -> None:
        while self._connections:
            self._connections.popitem()[1].close()

    def migrate(self, revision: str = "head") -> None:
        with self.exclusive() as connection:
            if self.is_shared:
                connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
            migrations.upgrade(connection, revision)

    @contextmanager
    def connection(self) -> Iterator[Connection]:
        """This thread's connection. Each statement stands alone, unless it is inside `snapshot`."""
        thread = threading.get_ident()
        try:
            if thread not in self._connections:
                self._connections[thread] = self._engine.connect()
            yield self._connections[thread]
        except (IntegrityError, ProgrammingError):
            raise  # Our own bug, not an outage.
        except DBAPIError as error:
            if broken := self._connections.pop(thread, None):
                broken.invalidate()
            cause = str(error.orig).partition("\n")[0]
            raise CatalogUnavailableError(f"The catalog can't be used: {cause}") from error

    @contextmanager
    def exclusive(self) -> Iterator[Connection]:
        """A bare write transaction, for work on the schema or on whole tables."""
        begin = "BEGIN ISOLATION LEVEL READ COMMITTED" if self.is_shared else "BEGIN IMMEDIATE"
        with self.connection() as connection, _transaction(connection, begin):
            if self.is_shared:
                connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_WRITE_LOCK})")
            yield connection

    @contextmanager
    def transaction(self, run: str | None = None) -> Iterator[Transaction]:
        """A journaled write, durable once the block ends. A run that has been closed can't begin one."""
        with self.exclusive() as connection:
            sequence, closed = connection.execute(_POSITION, {"run": run}).one()
            if run is not None and (closed is None or closed):
                raise RunClosedError
            tx = Transaction(connection, run, sequence + 1)
            yield tx
            journal.record(tx)


@contextmanager
def snapshot(connection: Connection) -> Iterator[None]:
    """Makes several reads see one state of the catalog."""
    postgres = connection.dialect.name == "postgresql"
    with _transaction(connection, "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY" if postgres else "BEGIN"):
        yield


@contextmanager
def _transaction(connection: Connection, begin: str) -> Iterator[None]:
    connection.exec_driver_sql(begin)
    try:
        yield
    except BaseException:
        if not connection.invalidated:
            with suppress(DBAPIError):  # The database may have rolled back by itself.
                connection.exec_driver_sql("ROLLBACK")
        raise
    connection.exec_driver_sql("COMMIT")


def _configure_sqlite(connection: sqlite3.Connection, _: object) -> None:
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA synchronous = FULL")  # In WAL mode, NORMAL can lose the last commits in a power cut.
    connection.execute("PRAGMA journal_size_limit = 8388608")
