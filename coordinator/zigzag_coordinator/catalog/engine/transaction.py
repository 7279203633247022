"""One write transaction.

Changes made through `insert`, `update` and `delete` are also recorded in the journal, from which they can be replayed.
`execute` is for state that a recovery works out again or can do without: queues, leases, counters and reports.
Only those that return something cost a trip to PostgreSQL; the others go with the next read, or with the commit.
"""

import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, Concatenate, Literal, ParamSpec, TypeVar, cast

from sqlalchemy import Connection, CursorResult, Executable, Table, bindparam

from zigzag_common.errors import ServiceError
from zigzag_common.protocol.messages import Witness
from zigzag_coordinator.catalog.engine import outbox, postgres
from zigzag_coordinator.catalog.engine.dues import Dues
from zigzag_coordinator.catalog.engine.outbox import Row
from zigzag_coordinator.catalog.engine.prepared import Prepared
from zigzag_coordinator.errors import BusyError, InvalidBucketStateError

P = ParamSpec("P")
T = TypeVar("T")

# Verb, table, the columns that pick rows, and the values.
Change = tuple[Literal["insert", "update", "delete"], str, Row, Sequence[Row]]


class Transaction:
    def __init__(
        self, connection: Connection, run: str | None, sequence: int, generation: int = 0, stale: bool = False
    ) -> None:
        self.connection = connection
        self.is_shared = outbox.is_remote(connection)  # Others may be writing at the same time.
        self.run = run
        self.sequence = sequence  # The one that this transaction gets, if it books and journals anything.
        self.generation = generation
        self.stale = stale  # The catalog is an older copy.
        self.seen: Witness | None = None  # The catalog's head, if it was looked up.
        self.settled = 0  # Its run has promised to commit no segment with a lower number.
        self.dead_nodes: Mapping[str, str] = {}  # Their names, when it began.
        self.has_earlier_release = False  # A coordinator of one has a run open.
        self.now = time.time()
        self.changes: list[Change] = []
        self.earlier: list[str] = []  # The encoded changes of the commits that it books.
        self.dues = Dues()
        self.references: Counter[str] | None = None  # Live bytes that `segments.adding` has yet to count.
        self.journaling = True
        self._writes = 0
        self._kept: dict[type, object] = {}

    @property
    def is_journaled(self) -> bool:
        return bool(self.changes or self.earlier)

    def kept(self, kind: type[T]) -> T:
        """This transaction's one instance of a class."""
        if kind not in self._kept:
            self._kept[kind] = kind()
        return cast(T, self._kept[kind])

    def require_upgraded(self) -> None:
        """For a change that the first release would pass over, or misread."""
        if self.has_earlier_release:
            raise InvalidBucketStateError(
                "Another coordinator is of a release that knows no versions, locks, lifecycle rules, encryption, "
                "policies, quotas or limited keys. Upgrade or stop it."
            )

    def lock(self, name: str, shared: bool = False) -> None:
        """Hold a name until the transaction ends. It never waits, so no frozen holder can tie up this thread."""
        if self.is_shared and not outbox.send(self.connection, [postgres.try_lock(name, shared)])[0].rows[0][0]:
            raise BusyError

    def queue_for_lock(self, name: str) -> None:
        """`lock`, for a name that others share all the time. It keeps new ones out, and waits a moment for the rest."""
        if self.is_shared:
            outbox.send(self.connection, [postgres.queue_for_lock(name)])

    def insert(self, table: Table, *rows: Row) -> None:
        if rows:
            self.apply(_insert(table), *rows)
            self._journal([("insert", table.name, {}, rows)])

    def update(self, table: Table, where: Row, **values: Any) -> None:
        """Set columns of the rows that equal `where`. One that names more than the key is for `update_if`."""
        self.apply(_update(table, tuple(where)), {**values, **_where_parameters(where)})
        self._journal([("update", table.name, where, [values])])

    def delete(self, table: Table, **where: Any) -> None:
        self.apply(_delete(table, tuple(where)), _where_parameters(where))
        self._journal([("delete", table.name, where, [])])

    def update_if(self, table: Table, where: Row, **values: Any) -> bool:
        """`update` one row if its other columns equal `where` too, and say whether they did."""
        parameters = {**values, **_where_parameters(where)}
        return self._change_if(("update", table.name, where, [values]), _update(table, tuple(where)), parameters)

    def delete_if(self, table: Table, **where: Any) -> bool:
        return self._change_if(
            ("delete", table.name, where, []), _delete(table, tuple(where)), _where_parameters(where)
        )

    def update_each(self, table: Table, column: str, values: Mapping[Any, Row]) -> None:
        """`update` for many values of one column."""
        if values:
            rows = [{**row, **_where_parameters({column: value})} for value, row in values.items()]
            self.apply(_update(table, (column,)), *rows)
            self._journal(("update", table.name, {column: value}, [row]) for value, row in values.items())

    def delete_each(self, table: Table, column: str, values: Collection[Any]) -> None:
        """`delete` for many values of one column."""
        if values:
            self.apply(_delete(table, (column,)), *(_where_parameters({column: value}) for value in values))
            self._journal(("delete", table.name, {column: value}, []) for value in values)

    def execute(self, statement: Executable, parameters: Row | Sequence[Row] | None = None) -> CursorResult[Any]:
        """A write that is not journaled."""
        self._writes += 1
        return self.connection.execute(statement, parameters)

    def apply(self, statement: Prepared, *rows: Row) -> None:
        """`execute`, for a prepared statement and each row of parameters."""
        if rows:
            self._writes += 1
            statement.defer(self.connection, rows)

    @contextmanager
    def unjournaled(self) -> Iterator[None]:
        journaling, self.journaling = self.journaling, False
        try:
            yield
        finally:
            self.journaling = journaling

    def attempt(
        self, operation: Callable[Concatenate["Transaction", P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T | ServiceError:
        """Run one of several operations that share this transaction.

        An operation checks before it writes, so a refusal leaves nothing to undo and is returned. Any other failure is
        raised, and the whole transaction rolls back.
        """
        writes = self._writes
        try:
            return operation(self, *args, **kwargs)
        except ServiceError as refusal:
            if self._writes != writes:
                raise
            return refusal

    def _change_if(self, change: Change, statement: Prepared, parameters: Row) -> bool:
        self._writes += 1
        [answer] = outbox.send(self.connection, [statement.bind(self.connection, **parameters)])
        if answer.changed:
            self._journal([change])
        return bool(answer.changed)

    def _journal(self, changes: Iterable[Change]) -> None:
        if self.journaling:
            self.changes.extend(changes)


def _where_parameters(where: Row) -> Row:
    return {f"where_{name}": value for name, value in where.items()}


@cache
def _insert(table: Table) -> Prepared:
    return Prepared(table.insert())


@cache
def _update(table: Table, where: tuple[str, ...]) -> Prepared:
    return Prepared(table.update().where(*(table.c[name] == bindparam(f"where_{name}") for name in where)))


@cache
def _delete(table: Table, where: tuple[str, ...]) -> Prepared:
    return Prepared(table.delete().where(*(table.c[name] == bindparam(f"where_{name}") for name in where)))
