"""The catalog as the event loop sees it.

Writes that arrive while one is being committed share the next transaction, and so its fsync.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from sqlalchemy import Connection

from zigzag_coordinator.catalog.database import Database
from zigzag_coordinator.catalog.transaction import Transaction
from zigzag_coordinator.errors import CatalogUnavailableError, RunClosedError, SlowDownError
from zigzag_node.runtime.workers import Workers, in_thread

P = ParamSpec("P")
T = TypeVar("T")

_Operation = Callable[[Transaction], Any]
_Waiting = tuple[str | None, _Operation, asyncio.Future[Any]]  # The run, its operation, and the result.

_READ_THREADS = 4
_MAX_BATCH = 64
_MAX_WAITING = 4096

_bound_run = ContextVar[str | None]("bound_run")


class Catalog:
    def __init__(self, database: Database) -> None:
        self.database = database
        self.run: str | None = None  # On whose behalf it writes, outside `writing_as`.
        self._readers = Workers(_READ_THREADS, "catalog-read")
        self._writer = Workers(1, "catalog-write")
        self._waiting: deque[_Waiting] = deque()
        self._committing: asyncio.Task[None] | None = None
        self._looker = Workers(1, "catalog-look-up")
        self._look_ups: list[tuple[Callable[[Connection], Any], asyncio.Future[Any]]] = []
        self._looking: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._committing:
            await self._committing
        for close in self._readers.close, self._looker.close, self._writer.close, self.database.close:
            await in_thread(close)

    async def read(self, query: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        def run() -> T:
            with self.database.connection() as connection:
                return query(connection, *args, **kwargs)

        return await self._readers.run(run)

    async def look_up(self, query: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """`read`, for a query that is over in no time. On SQLite, those that wait together share a trip to a thread."""
        if self.database.is_shared:  # There the round trips dominate, and they can overlap.
            return await self.read(query, *args, **kwargs)
        result: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._look_ups.append((lambda connection: query(connection, *args, **kwargs), result))
        self._looking = self._looking or asyncio.create_task(self._look_up_waiting())
        return await result

    async def write(self, operation: Callable[Concatenate[Transaction, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run an operation atomically, and return once it is durable. Operations commit in the order of the calls.

        It must have no effect outside the transaction, since it runs again if another in its batch fails.
        """
        if len(self._waiting) >= _MAX_WAITING:
            raise SlowDownError("Too many writes are waiting for the catalog.")
        result: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._waiting.append((_bound_run.get(self.run), lambda tx: operation(tx, *args, **kwargs), result))
        self._committing = self._committing or asyncio.create_task(self._commit_waiting())
        return await result

    async def _look_up_waiting(self) -> None:
        def answer(query: Callable[[Connection], Any]) -> Any:
            try:
                with self.database.connection() as connection:
                    return query(connection)
            except Exception as error:
                return error

        while batch := self._look_ups:
            self._look_ups = []
            answers = map(answer, [query for query, _ in batch])
            outcomes = await self._looker.run(list, answers)
            for (_, result), outcome in zip(batch, outcomes, strict=True):
                settle(result, outcome)
        self._looking = None

    async def _commit_waiting(self) -> None:
        while self._waiting:
            run, batch = self._waiting[0][0], list[_Waiting]()
            while self._waiting and self._waiting[0][0] == run and len(batch) < _MAX_BATCH:
                batch.append(self._waiting.popleft())
            operations = [operation for _, operation, _ in batch]
            outcomes = await self._writer.run(self._commit, run, operations)
            for (_, _, result), outcome in zip(batch, outcomes, strict=True):
                settle(result, outcome)
        self._committing = None

    def _commit(self, run: str | None, operations: list[_Operation]) -> list[Any]:
        """Each operation's result, or its exception."""
        try:
            with self.database.transaction(run) as tx:
                return [tx.attempt(operation) for operation in operations]
        except Exception as error:
            # After a lost connection nobody knows whether the commit happened, so it must not be tried again.
            if len(operations) == 1 or isinstance(error, CatalogUnavailableError | RunClosedError):
                return [error] * len(operations)
        return [self._commit(run, [operation])[0] for operation in operations]


@contextmanager
def writing_as(run: str | None) -> Iterator[None]:
    """Tie the writes of this block, and of the tasks that it starts, to one run. They are refused once it is closed."""
    token = _bound_run.set(run)
    try:
        yield
    finally:
        _bound_run.reset(token)


def settle(future: asyncio.Future[T], outcome: T | Exception) -> None:
    """Hand a result or an exception to whoever still waits for it."""
    if future.done():
        return
    if isinstance(outcome, Exception):
        future.set_exception(outcome)
    else:
        future.set_result(outcome)
