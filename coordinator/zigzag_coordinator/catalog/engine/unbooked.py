"""Commits that were made side by side, and wait to be booked. Only PostgreSQL has any.

Invariant: a transaction draws its ticket last, while it holds all its locks. So one that depends on another has the
higher ticket, and whoever sees it sees the other too: the order of tickets is a true order of whatever can be seen.
"""

from pydantic import TypeAdapter
from sqlalchemy import Connection, bindparam, func, select

from zigzag_coordinator.catalog.engine import journal, outbox
from zigzag_coordinator.catalog.engine.dues import Dues
from zigzag_coordinator.catalog.engine.prepared import Prepared
from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.schema import unbooked

MOST_BYTES = 4 << 20  # Then further ones wait, so that a booking's work has a bound.

_DUES = TypeAdapter(Dues)
_LEAVE = Prepared(unbooked.insert().inline())
_ALL = Prepared(select(unbooked.c.ticket, unbooked.c.changes, unbooked.c.dues).order_by(unbooked.c.ticket))
_ALL_DUES = Prepared(select(unbooked.c.dues))
_REMOVE = Prepared(unbooked.delete().where(unbooked.c.ticket == bindparam("booked")))
_OLDEST = Prepared(select(func.min(unbooked.c.ticket)))

# From the oldest on, so that the index passes over the many rows that await a vacuum.
_FIRST = select(func.min(unbooked.c.ticket)).correlate(None).scalar_subquery()
WAITING_BYTES = select(func.sum(unbooked.c.size)).where(unbooked.c.ticket >= _FIRST).scalar_subquery()


def leave(tx: Transaction) -> bool:
    """The last step of a transaction that doesn't book. Says whether it had anything to leave."""
    if has_news := bool(tx.changes) or tx.dues != Dues():
        changes, dues = journal.encode(tx.changes), _DUES.dump_json(tx.dues).decode()
        tx.apply(_LEAVE, {"changes": changes, "dues": dues, "size": len(changes) + len(dues)})
    return has_news


def take(tx: Transaction) -> None:
    """Make the changes and dues of all that wait this transaction's own."""
    if rows := _ALL.query(tx.connection) if tx.is_shared else ():
        tx.apply(_REMOVE, *({"booked": row[0]} for row in rows))
    for _, changes, dues in rows:
        tx.dues.add(parse_dues(dues))
        if changes != journal.encode([]):
            tx.earlier.append(changes)


def total(connection: Connection) -> tuple[int, Dues]:
    """How many wait, and what they owe together."""
    rows, dues = _ALL_DUES.query(connection) if outbox.is_remote(connection) else (), Dues()
    for [text] in rows:
        dues.add(parse_dues(text))
    return len(rows), dues


def parse_dues(text: str) -> Dues:
    return _DUES.validate_json(text)


def oldest(connection: Connection) -> int | None:
    ticket: int | None = _OLDEST.query(connection)[0][0] if outbox.is_remote(connection) else None
    return ticket
