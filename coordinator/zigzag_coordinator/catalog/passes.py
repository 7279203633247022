"""Passes over the whole store, such as a scrub: who has asked for one, and how far it has got."""

import json
from collections import Counter
from dataclasses import asdict, dataclass, field, replace

from sqlalchemy import Connection, select

from zigzag_coordinator.catalog import events
from zigzag_coordinator.catalog.schema import passes
from zigzag_coordinator.catalog.transaction import Transaction

SCRUB, COLLECT = "scrub", "collect"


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

    @property
    def is_wanted(self) -> bool:
        """Whether to begin afresh. A pass that someone is waiting for is finished first; a periodic one gives way."""
        return self.requested > self.serving and self.serving == self.served


def get(connection: Connection, name: str) -> Pass:
    row = connection.execute(select(passes).where(passes.c.name == name)).first()
    return Pass(**{**row._asdict(), "counts": json.loads(row.counts)}) if row else Pass(name)


def request(tx: Transaction, name: str) -> Pass:
    state = get(tx.connection, name)
    return _save(tx, replace(state, requested=state.requested + 1))


def begin(tx: Transaction, name: str) -> Pass:
    state = get(tx.connection, name)
    return _save(tx, replace(state, serving=state.requested, cursor="", counts={}))


def advance(tx: Transaction, name: str, cursor: str, counts: Counter[str]) -> None:
    state = get(tx.connection, name)
    _save(tx, replace(state, cursor=cursor, counts=dict(Counter(state.counts) + counts)))


def finish(tx: Transaction, name: str) -> Pass:
    state = get(tx.connection, name)
    if name == SCRUB and (checked := state.counts.get("chunks_checked")):
        events.record(tx, events.Kind.SCRUB_FINISHED, chunks=checked)
    return _save(tx, replace(state, served=state.serving, cursor=None, finished_at=tx.now))


def _save(tx: Transaction, state: Pass) -> Pass:
    tx.execute(passes.delete().where(passes.c.name == state.name))
    tx.execute(passes.insert(), asdict(state) | {"counts": json.dumps(state.counts)})
    return state
