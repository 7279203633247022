"""Lets clients' changes into the catalog only once it is known to be current. On an older copy they would be lost."""

import time
from collections.abc import Callable, Collection, Sequence
from typing import Concatenate, ParamSpec, TypeVar

from zigzag_common.errors import ServiceError
from zigzag_coordinator.catalog.catalog import Catalog, waiting_at_most
from zigzag_coordinator.catalog.engine import history
from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import claims
from zigzag_coordinator.catalog.records import ObjectName
from zigzag_coordinator.cluster.membership import Membership
from zigzag_coordinator.cluster.state import ClusterState
from zigzag_coordinator.errors import BusyError, OutdatedCoordinatorError, StaleCatalogError, UnvouchedCatalogError

P = ParamSpec("P")
T = TypeVar("T")

_BATCH_KEYS = 250
_BATCH_S = 0.25  # Then a transaction takes on no further key, since others may be waiting for it.
_BUSY_KEYS_PATIENCE_S = 10  # For all the keys of one request that others are writing.


class Editor:
    def __init__(self, catalog: Catalog, state: ClusterState, membership: Membership) -> None:
        self._catalog, self._state, self._membership = catalog, state, membership

    async def require_current_catalog(self) -> None:
        await self._membership.ready()
        if self._state.record.stale:
            raise StaleCatalogError
        if not self._membership.has_vouched:
            raise UnvouchedCatalogError

    def require_known_code(self) -> None:
        """Raise unless every coordinator could read a new segment."""
        if self._state.has_outdated_coordinator:
            raise OutdatedCoordinatorError

    async def edit(
        self,
        names: Collection[ObjectName],
        operation: Callable[Concatenate[Transaction, P], T],
        *args: P.args,
        **kwargs: P.kwargs,
    ) -> T:
        """`Catalog.edit`."""
        await self.require_current_catalog()
        return await self._catalog.edit(names, _on_current_catalog, lambda tx: operation(tx, *args, **kwargs))

    async def edit_each(
        self, bucket: str, items: Sequence[tuple[str, Callable[[Transaction], T]]]
    ) -> list[T | ServiceError]:
        """Run an operation on each of these keys, in few transactions. One that is refused stops no other."""

        def some(tx: Transaction, first: int) -> list[T | ServiceError]:
            claims.of_bucket(tx, bucket)
            done, deadline = list[T | ServiceError](), time.monotonic() + _BATCH_S
            for _, operation in items[first : first + _BATCH_KEYS]:
                done.append(tx.attempt(operation))
                if time.monotonic() > deadline:
                    break
            return done

        names, outcomes = [ObjectName(bucket, key) for key, _ in items], list[T | ServiceError]()
        while (first := len(outcomes)) < len(items):
            outcomes += await self.edit(names[first : first + _BATCH_KEYS], some, first)
        deadline = time.monotonic() + _BUSY_KEYS_PATIENCE_S
        for number in [number for number, outcome in enumerate(outcomes) if isinstance(outcome, BusyError)]:
            try:
                with waiting_at_most(deadline - time.monotonic()):
                    outcomes[number] = await self.edit([names[number]], items[number][1])
            except ServiceError as refusal:
                outcomes[number] = refusal
        return outcomes

    async def write(self, operation: Callable[Concatenate[Transaction, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """`Catalog.write`."""
        await self.require_current_catalog()
        return await self._catalog.write(_on_current_catalog, lambda tx: operation(tx, *args, **kwargs))


def _on_current_catalog(tx: Transaction, operation: Callable[[Transaction], T]) -> T:
    history.require_current(tx)
    return operation(tx)
