"""Ledgers: the bytes and the objects that each bucket with a quota holds. Writers only owe them dues."""

from typing import NamedTuple

from sqlalchemy import BigInteger, Connection, Text, bindparam, cast, null, select

from zigzag_coordinator.catalog.engine import unbooked
from zigzag_coordinator.catalog.engine.dues import Dues
from zigzag_coordinator.catalog.engine.prepared import Prepared
from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.schema import ledgers
from zigzag_coordinator.catalog.schema import unbooked as waiting

_ROW = select(ledgers.c.bytes, ledgers.c.objects, cast(null(), Text)).where(ledgers.c.id == bindparam("ledger"))
_NO_NUMBER = cast(null(), BigInteger)
_OWED = select(_NO_NUMBER, _NO_NUMBER, waiting.c.dues).where(waiting.c.dues.like(bindparam("pattern")))
_BOOKED = Prepared(_ROW)
_BOOKED_AND_OWED = Prepared(_ROW.union_all(_OWED))  # One statement, or a booking could come between the two.


class Usage(NamedTuple):
    bytes: int = 0
    objects: int = 0

    def plus(self, other: "Usage") -> "Usage":
        return Usage(self.bytes + other.bytes, self.objects + other.objects)


def owe(tx: Transaction, ledger: str, more: Usage) -> None:
    tx.dues.ledger_bytes[ledger] += more.bytes
    tx.dues.ledger_objects[ledger] += more.objects


def owed(dues: Dues, ledger: str) -> Usage:
    return Usage(dues.ledger_bytes[ledger], dues.ledger_objects[ledger])


def read(connection: Connection, ledger: str) -> Usage:
    """With every commit, booked or not."""
    total = Usage()
    for size, count, dues in _BOOKED_AND_OWED.query(connection, ledger=ledger, pattern=f"%{ledger}%"):
        total = total.plus(owed(unbooked.parse_dues(dues), ledger) if dues else Usage(size, count))
    return total


def book(tx: Transaction) -> None:
    for ledger in tx.dues.ledger_bytes.keys() - tx.dues.closed_ledgers:
        more = owed(tx.dues, ledger)
        if found := _BOOKED.query(tx.connection, ledger=ledger):
            tx.update(ledgers, {"id": ledger}, **more.plus(Usage(*found[0][:2]))._asdict())
        else:
            tx.insert(ledgers, {"id": ledger, **more._asdict()})
    tx.delete_each(ledgers, "id", tx.dues.closed_ledgers)
