"""Passes over the whole store, such as a scrub: who has asked for one, and how far it has got."""

import json
from collections import Counter
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from sqlalchemy import Connection, Row, select

from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.schema import passes

SCRUB, COLLECT, RECODE = "scrub", "collect", "recode"
SHARING = "sharing"  # Goes round for ever, and has only a cursor.
LIFECYCLE = "lifecycle "  # And a bucket's name.


@dataclass(frozen=True, slots=True)
class Pass:
    """A row of `schema.passes`. Requests are numbered, and one pass serves all that came before it began."""

    name: str
    requested: int = 0
    serving: int = 0
    served: int = 0
    cursor: str | None = None  # None between passes.
    finished_at: float | None = None
    counts: dict[str, int] = field(default_factory=dict)  # Of the running pass, or else the last.
    goal: str | None = None  # The code that a recode was asked for, or the digest of lifecycle rules.

    @property
    def is_owed(self) -> bool:
        """Whether one that somebody asked for has yet to end."""
        return self.served < self.requested

    @property
    def is_wanted(self) -> bool:
        """Whether to begin afresh. A pass that someone is waiting for is finished first; a periodic one gives way."""
        return self.requested > self.serving and self.serving == self.served


def get(connection: Connection, name: str) -> Pass:
    row = connection.execute(select(passes).where(passes.c.name == name)).first()
    return _from_row(row) if row else Pass(name)


def starting_with(connection: Connection, prefix: str) -> list[Pass]:
    return list(map(_from_row, connection.execute(select(passes).where(passes.c.name.startswith(prefix)))))


def request(tx: Transaction, name: str, goal: str | None = None) -> Pass:
    state = get(tx.connection, name)
    return save(tx, replace(state, requested=state.requested + 1, goal=goal))


def begin(tx: Transaction, name: str) -> Pass:
    state = get(tx.connection, name)
    return save(tx, replace(state, serving=state.requested, cursor="", counts={}))


def advance(tx: Transaction, name: str, cursor: str, counts: Counter[str]) -> None:
    state = get(tx.connection, name)
    save(tx, replace(state, cursor=cursor, counts=dict(Counter(state.counts) + counts)))


def finish(tx: Transaction, name: str) -> Pass:
    state = get(tx.connection, name)
    return save(tx, replace(state, served=state.serving, cursor=None, finished_at=tx.now))


def call_off(tx: Transaction, name: str) -> Pass:
    """End the pass where it is, and answer every request for one."""
    state = get(tx.connection, name)
    if not state.is_owed:
        return state
    counts = {**(state.counts if state.cursor is not None else {}), "stopped": 1}
    save(tx, replace(state, serving=state.requested, counts=counts))
    return finish(tx, name)


def save(tx: Transaction, state: Pass) -> Pass:
    drop(tx, state.name)
    tx.execute(passes.insert(), asdict(state) | {"counts": json.dumps(state.counts)})
    return state


def drop(tx: Transaction, name: str) -> None:
    tx.execute(passes.delete().where(passes.c.name == name))


def _from_row(row: Row[Any]) -> Pass:
    return Pass(**{**row._asdict(), "counts": json.loads(row.counts)})
