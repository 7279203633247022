"""Pays the dues of a transaction, and of the commits that wait, and gives them their place in the journal.

Invariant: bookings go one at a time, and take the commits in a true order. An extent is only ever made from one that
exists, under its owner's lock. So a segment's booked live bytes reach zero only once it has lost its last extent.
"""

from collections.abc import Collection

from zigzag_codec import MIN_PARITIES
from zigzag_coordinator.catalog.coordination import cluster_row, ledgers
from zigzag_coordinator.catalog.engine import journal, unbooked
from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.placement import nodes, repair_queue, segments, zones


def book(tx: Transaction) -> None:
    """The last step of a transaction that has no other of its kind beside it."""
    unbooked.take(tx)
    dues = tx.dues
    turned = segments.count_live_bytes(tx, dues.live_bytes)
    repair_queue.set_garbage(tx, {segment: not is_live for segment, is_live in turned.items()})
    if dues.new or dues.moved or turned:
        _check_placements(tx, turned)
    nodes.charge(tx, dues.chunks, dues.used_bytes)
    for node_id, at in dues.sweeps.items():
        nodes.schedule_sweep(tx, node_id, at)
    cluster_row.count(tx, dues.counters)
    ledgers.book(tx)
    journal.record(tx)


def _check_placements(tx: Transaction, turned: Collection[str]) -> None:
    """By the nodes as they are now: one may have died, or changed its zone, while a segment was being committed."""
    dead, zone_of = nodes.dead_and_zones(tx.connection)
    new = tx.dues.new.items()
    if short := [segment for segment, holders in new if None in holders or not dead.isdisjoint(holders)]:
        repair_queue.requeue(tx, short)
    if zone_of:
        doubtful = [segment for segment, holders in new if zones.most_in_one(holders, zone_of, MIN_PARITIES)]
        zones.recount(tx, {*doubtful, *tx.dues.moved, *turned})
