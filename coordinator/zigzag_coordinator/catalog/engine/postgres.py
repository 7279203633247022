"""What it takes to share a PostgreSQL database with coordinators that may freeze or vanish at any moment."""

import os
import select
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast

import psycopg
from sqlalchemy import URL, Connection, make_url
from sqlalchemy.exc import ArgumentError, DBAPIError, OperationalError
from xxhash import xxh3_64_intdigest

from zigzag_common.errors import StartupError
from zigzag_coordinator.catalog.engine import outbox
from zigzag_coordinator.catalog.engine.outbox import Statement
from zigzag_coordinator.errors import BusyError, CatalogUnavailableError

BEGIN = "BEGIN ISOLATION LEVEL READ COMMITTED"
WRITE_LOCK = int.from_bytes(b"zigzag")  # Every writer shares it, unless it must be the only one.
BOOKS_LOCK = int.from_bytes(b"zigbook")  # For the background's transactions, which go one at a time.
HOLDER_PATIENCE_S = 5  # For the next word from a writer.
ROW_PATIENCE_MS = 200  # For a row that another transaction is about to commit.
LOCK_PATIENCE_S = 8

# A row that isn't there can't be locked, so the second insert fails.
_RACES = "objects_pkey", "versioned_keys_pkey", "versions_pkey", "upload_parts_pkey"

_DEFAULTS = {
    "application_name": "zigzag",
    "connect_timeout": "5",
    "tcp_user_timeout": "15000",
    "keepalives_idle": "5",
    "keepalives_interval": "5",
    "target_session_attrs": "read-write",  # Of several hosts, the primary.
}
_SESSION = {
    "synchronous_commit": "on",
    "idle_in_transaction_session_timeout": "1h",  # An abandoned snapshot blocks nobody, but it holds back vacuum.
    "tcp_keepalives_idle": "30",
    "jit": "off",
    "client_min_messages": "warning",  # See `requiring_standby`.
}
# The idle timeout doesn't run in the middle of a pipeline or of a reply, so a holder that stops there is ended by hand.
_WRITERS = f"""
    FROM pg_locks JOIN pg_stat_activity USING (pid) WHERE datname = current_database()
        AND locktype = 'advisory' AND granted AND (classid::bigint << 32 | objid::bigint) = {WRITE_LOCK}
"""
_EVICT = f"""
    SELECT pg_terminate_backend(pid) {_WRITERS} AND state = 'active' AND wait_event_type = 'Client'
        AND state_change < clock_timestamp() - make_interval(secs => %(patience_s)s)
"""
# As opposed to waiting for us, for a lock, or for a commit to become durable.
_IS_WORKING = """
    SELECT 1 FROM pg_stat_activity WHERE pid = %(pid)s AND state = 'active' AND query <> 'COMMIT'
        AND coalesce(wait_event_type, '') NOT IN ('Client', 'Lock') AND coalesce(wait_event, '') !~* '^(wal|syncrep)'
"""


class Line:
    """A second handle on a connection's socket, by which another thread can hang up.

    We never ask the server to cancel: a COMMIT that waits for a standby would then succeed on the primary alone.
    """

    def __init__(self, driver: psycopg.Connection[Any]) -> None:
        self.backend_pid = driver.info.backend_pid
        self._socket = socket.socket(fileno=os.dup(driver.fileno()))
        self._lock = threading.Lock()  # Once the descriptor is closed, its number may be another socket's.

    def hang_up(self) -> None:
        with self._lock, suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        with self._lock:
            self._socket.close()


def parse_url(text: str) -> URL:
    """The user's URL with our settings. Its own parameters come first, but for the options that we rely on."""
    with suppress(ArgumentError, ValueError):
        if (url := make_url(text)).get_backend_name() in ("postgresql", "postgres"):
            if "@" in f"{url.host}{url.database}":  # The rest of a password, which errors would then show as a name.
                raise StartupError("In --database, write an @ in the password or the name as %40.")
            ours = {**_SESSION, "lock_timeout": f"{LOCK_PATIENCE_S}s"}
            options = [*url.normalized_query.get("options", ()), *(f"-c {k}={v}" for k, v in ours.items())]
            query = {**_DEFAULTS, **url.query, "options": " ".join(options), "client_encoding": "utf8"}
            return url.set(drivername="postgresql+psycopg", query=query)
    raise StartupError("--database must be a URL like postgresql://user:password@host/name.")


def driver_of(connection: Connection) -> psycopg.Connection[Any]:
    return cast("psycopg.Connection[Any]", connection.connection.driver_connection)


def require_utf8(connection: Connection) -> None:
    if (encoding := connection.exec_driver_sql("SHOW server_encoding").scalar_one()) != "UTF8":
        raise StartupError(f"The database's encoding is {encoding}. Create it with ENCODING 'UTF8'.")


def was_dropped(connection: Connection) -> bool:
    """Whether the server hung up since the last use. That is all it ever says unasked, so this costs no round trip."""
    driver = driver_of(connection)
    if driver.closed:
        return True
    poller = select.poll()
    poller.register(driver, select.POLLIN)
    return driver.pgconn.transaction_status == psycopg.pq.TransactionStatus.IDLE and bool(poller.poll(0))


def is_working(connection: Connection, backend_pid: int) -> bool:
    return connection.exec_driver_sql(_IS_WORKING, {"pid": backend_pid}).first() is not None


@contextmanager
def requiring_standby(connection: Connection) -> Iterator[None]:
    """Around a transaction. If somebody cancels its wait for a standby, COMMIT succeeds, with only a warning."""
    driver, sources = driver_of(connection), list[str | None]()

    def note(notice: psycopg.errors.Diagnostic) -> None:
        sources.append(notice.source_function)  # The text depends on the server's language.

    driver.add_notice_handler(note)
    try:
        yield
    finally:
        driver.remove_notice_handler(note)
    if "SyncRepWaitForLSN" in sources:
        raise CatalogUnavailableError("The catalog's standby didn't confirm the commit.")


def lock_out_all(connection: Connection, patient: bool = False) -> None:
    """Until the transaction ends, or, unless it is `patient`, until it falls silent."""
    _limit_silence(connection, 0 if patient else HOLDER_PATIENCE_S)
    outbox.defer(connection, f"SELECT pg_advisory_xact_lock({WRITE_LOCK})")


def join_writers(connection: Connection, run: str | None, books: bool) -> None:
    """A run can't be closed while one of its transactions is open."""
    _limit_silence(connection, HOLDER_PATIENCE_S)
    outbox.defer(connection, f"SELECT pg_advisory_xact_lock_shared({WRITE_LOCK})")
    if books:
        outbox.defer(connection, f"SELECT pg_advisory_xact_lock({BOOKS_LOCK})")
    if run:
        outbox.defer(connection, f"SELECT pg_advisory_xact_lock_shared({_lock_number(lock_of_run(run))})")
    if not books:
        outbox.defer(connection, f"SET LOCAL lock_timeout = {ROW_PATIENCE_MS}")


def lock_of_run(run: str) -> str:
    return f"run {run}"


def try_lock(name: str, shared: bool) -> Statement:
    return f"SELECT pg_try_advisory_xact_lock{'_shared' if shared else ''}({_lock_number(name)})", {}


def queue_for_lock(name: str) -> Statement:
    return f"SELECT pg_advisory_xact_lock({_lock_number(name)})", {}


@contextmanager
def awaiting_locks(connection: Connection) -> Iterator[None]:
    """Around a transaction's first trip. If that waits in vain, frozen writers are ended, for the next one's sake."""
    try:
        yield
    except OperationalError as error:
        if not isinstance(error.orig, psycopg.errors.LockNotAvailable):
            raise
        connection.exec_driver_sql("ROLLBACK")
        evict_frozen(connection)
        raise CatalogUnavailableError("The catalog can't be used: another writer keeps it locked.") from error


@contextmanager
def giving_way() -> Iterator[None]:
    """Around a transaction. One that has lost a race for a row was rolled back, and can be tried again."""
    try:
        yield
    except DBAPIError as error:
        cause, errors = error.orig, psycopg.errors
        is_second = isinstance(cause, errors.UniqueViolation) and cause.diag.constraint_name in _RACES
        if is_second or isinstance(cause, errors.LockNotAvailable | errors.DeadlockDetected):
            raise BusyError from error
        raise


def evict_frozen(connection: Connection) -> None:
    connection.exec_driver_sql(_EVICT, {"patience_s": HOLDER_PATIENCE_S})


def writers(connection: Connection) -> frozenset[str]:
    """The write transactions that are open now, on any coordinator."""
    return frozenset(connection.exec_driver_sql(f"SELECT virtualtransaction {_WRITERS}").scalars())


def _limit_silence(connection: Connection, seconds: float) -> None:
    outbox.defer(connection, f"SET LOCAL idle_in_transaction_session_timeout = '{seconds}s'")


def _lock_number(name: str) -> int:
    return xxh3_64_intdigest(name.encode()) >> 1
