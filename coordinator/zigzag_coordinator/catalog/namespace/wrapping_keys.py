"""The keys that wrap objects' data keys. They are stored wrapped themselves, by the master key."""

from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection, select

from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.schema import wrapping_keys


class WrappingKey(NamedTuple):
    number: int  # From 1.
    master: str  # The fingerprint of the key that wraps it.
    wrapped: bytes


def every(connection: Connection) -> list[WrappingKey]:
    """Oldest first."""
    return [WrappingKey(*row) for row in connection.execute(select(wrapping_keys).order_by(wrapping_keys.c.number))]


def swap(tx: Transaction, seen: Sequence[WrappingKey], new: Sequence[WrappingKey]) -> bool:
    """Store `new`, unless they are no longer those that were `seen`."""
    tx.lock("wrapping keys")
    if every(tx.connection) != list(seen):
        return False
    tx.delete_each(wrapping_keys, "number", [key.number for key in seen])
    tx.insert(wrapping_keys, *(key._asdict() for key in new))
    return True
