"""`zigzag recover`, from first step to last.

Invariant: it only reads the nodes, and deletes no catalog. The new one appears whole or not at all, so a recovery that
is interrupted can be run again.
"""

import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import uvloop
from sqlalchemy import Connection, func, inspect, select

from zigzag_common.durable_files import lock_directory, sync_directory
from zigzag_common.protocol.client import NodeClient
from zigzag_common.protocol.messages import Address, Heartbeat, Witness
from zigzag_common.protocol.signing import Signer
from zigzag_common.server.serve import serving
from zigzag_coordinator.catalog import migrations, schema
from zigzag_coordinator.catalog.backup import backup_ledger, snapshots
from zigzag_coordinator.catalog.coordination import cluster_row, coordinator_runs
from zigzag_coordinator.catalog.engine import history
from zigzag_coordinator.catalog.engine.database import SQLITE_FILE, Database
from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import wrapping_keys
from zigzag_coordinator.catalog.placement import nodes
from zigzag_coordinator.catalog.records import origin_of
from zigzag_coordinator.errors import BackupError, CatalogUnavailableError
from zigzag_coordinator.recovery import restore
from zigzag_coordinator.recovery.backup_download import FoundBackup, download_backup
from zigzag_coordinator.recovery.losses import Evidence, advice, doubts, shortfall
from zigzag_coordinator.recovery.roll_call import RollCall
from zigzag_coordinator.settings import CoordinatorSettings
from zigzag_coordinator.upkeep.backup.stored_form import best_chain, can_resume
from zigzag_coordinator.upkeep.space.sweeper import is_settled

_SQLITE_SUFFIXES = ("-shm", "-wal", "")


@dataclass(frozen=True, slots=True)
class Recovered:
    buckets: int
    objects: int
    nodes_heard: int
    as_of: float | None = None  # None if the catalog was kept.
    set_aside: Path | None = None  # Where the old SQLite catalog went.
    generation: int = 1  # Of the backup that was used, or of the catalog that was kept.
    transactions_lost: int = 0  # At least.
    doubts: Sequence[str] = ()  # Those that `force` overruled.
    is_sparing: bool = False  # Nothing that was stored before is deleted, until the catalog is kept.
    master_key: str | None = None  # The fingerprint of the one that encrypted objects need.


def recover(
    settings: CoordinatorSettings,
    *,
    force: bool = False,
    keep_catalog: bool = False,
    generation: int | None = None,
    still_expected: Callable[[list[Heartbeat]], bool] | None = None,
) -> Recovered:
    """`keep_catalog` declares the present catalog true instead. `force` accepts a recovery that may lose data.

    `generation` leaves out the backups of later ones, so that a forced recovery can be done again with more nodes.
    """
    if keep_catalog and generation is not None:
        raise BackupError("--keep-catalog uses no backup, so it takes no --generation.")
    secret = settings.read_secret(settings.default_secret_file)

    async def gather_evidence(folder: Path) -> tuple[list[Heartbeat], FoundBackup]:
        roll_call = RollCall(Signer(secret))
        async with serving(settings, settings.port, roll_call.app), NodeClient(secret, settings.client_tls()) as client:
            beats = await roll_call.answers(still_expected)
            return beats, await download_backup(client, [Address(beat.id, beat.url) for beat in beats], folder)

    with ExitStack() as stack:
        if settings.database is None:
            stack.enter_context(lock_directory(settings.dir))
        beats, found = uvloop.run(gather_evidence(Path(stack.enter_context(tempfile.TemporaryDirectory()))))
        if keep_catalog:
            return _keep(settings, beats, found)
        if not force and _is_current(settings, beats):
            raise BackupError("This catalog has everything that the nodes have seen, so there is nothing to recover.")
        return _rebuild(settings, beats, found, force, generation)


def _rebuild(
    settings: CoordinatorSettings, beats: list[Heartbeat], found: FoundBackup, force: bool, generation: int | None
) -> Recovered:
    chain = best_chain(head for head in found.pieces if generation is None or head.generation <= generation)
    if chain is None:
        backup = "backup" if generation is None else f"backup of generation {generation}"
        raise BackupError(
            f"No whole {backup} can be read from the {len(beats)} nodes that called in. Start more of them."
        )
    end = chain.end
    draft = settings.dir / f"{SQLITE_FILE}.recovering"
    if settings.database is None:
        for suffix in _SQLITE_SUFFIXES:
            Path(f"{draft}{suffix}").unlink(missing_ok=True)
    database = Database.at(settings.dir, settings.postgres_url) if settings.database else Database.sqlite(draft)
    with closing(database), database.exclusive(patient=True) as connection:
        if inspect(connection).get_table_names():
            raise BackupError("The PostgreSQL database isn't empty. Give --database a new one; the old stays as it is.")
        restore.load(connection, chain, found.pieces)
        evidence = _evidence(connection, beats, found, found.parities[end])
        reasons = list(doubts(chain, evidence))
        if reasons and not force:
            raise BackupError(" ".join([*reasons, advice(evidence)]))
        tx = Transaction(connection, None, 0)
        snapshots.derive_the_rest(tx, end.last)
        following = _next_generation(end.generation, beats, found)
        snapshots.new_generation(connection, following, found.runs, spare=True if reasons else None)
        backup_ledger.resume(tx, end.generation, end.last)
        (buckets, objects), is_sparing = _count(connection), coordinator_runs.any_spared(connection)
        master_key = _master_key(connection)
    return Recovered(
        buckets,
        objects,
        nodes_heard=sum(beat.id not in found.failed for beat in beats),
        as_of=end.time,
        set_aside=None if settings.database else _install(draft, settings.dir),
        generation=end.generation,
        transactions_lost=shortfall(end.generation, end.last, _witnesses(beats), chain.stranded),
        doubts=reasons,
        is_sparing=is_sparing,
        master_key=master_key,
    )


def _evidence(connection: Connection, beats: Sequence[Heartbeat], found: FoundBackup, parities: int) -> Evidence:
    answered = {beat.id for beat in beats} - found.failed
    absent = [node for node in nodes.present(connection) if node.id not in answered]
    known = coordinator_runs.find(connection, {origin_of(segment)[0] for segment in found.unreadable})
    return Evidence(
        _witnesses(beats),
        found.heads,
        unreadable={segment: left for segment, left in found.unreadable.items() if not is_settled(segment, known)},
        silent=[node.name for node in absent if not node.dead],
        dead=sum(node.dead for node in absent),
        parities=parities,
    )


def _witnesses(beats: Sequence[Heartbeat]) -> list[Witness]:
    return [beat.witness for beat in beats if beat.witness]


def _keep(settings: CoordinatorSettings, beats: list[Heartbeat], found: FoundBackup) -> Recovered:
    database = Database.at(settings.dir, settings.postgres_url)
    with closing(database), database.exclusive(patient=True) as connection:
        if migrations.current_revision(connection) is None or cluster_row.get(connection).id != beats[0].cluster:
            raise BackupError("There is no catalog of this cluster here, so none can be kept.")
        migrations.upgrade(connection)
        kept = cluster_row.get(connection)
        snapshots.new_generation(connection, _next_generation(kept.generation, beats, found), found.runs, spare=False)
        if (reach := backup_ledger.reach(kept)) and can_resume(found.pieces, *reach):
            backup_ledger.resume(Transaction(connection, None, 0), *reach)
        return Recovered(
            *_count(connection), len(beats), generation=kept.generation, master_key=_master_key(connection)
        )


def _is_current(settings: CoordinatorSettings, beats: Sequence[Heartbeat]) -> bool:
    """Whether a sound catalog is in place. Replacing it would only lose its last seconds."""
    if settings.database is None and not (settings.dir / SQLITE_FILE).exists():
        return False
    try:
        with closing(Database.at(settings.dir, settings.postgres_url)) as database, database.connection() as connection:
            if migrations.current_revision(connection) is None:
                return False
            if not database.is_shared and connection.exec_driver_sql("PRAGMA quick_check").scalar() != "ok":
                return False
            row = connection.execute(select(schema.cluster.c.id, schema.cluster.c.stale)).first()
            ours = row is not None and row.id == beats[0].cluster and not row.stale
            return ours and not any(history.is_behind(connection, witness) for witness in _witnesses(beats))
    except CatalogUnavailableError:
        return False


def _next_generation(known: int, beats: Sequence[Heartbeat], found: FoundBackup) -> int:
    witnessed = [witness.generation for witness in _witnesses(beats)]
    return max([known, *witnessed, *(head.generation for head in found.pieces)]) + 1


def _count(connection: Connection) -> tuple[int, int]:
    buckets, objects = (select(func.count()).select_from(table) for table in (schema.buckets, schema.objects))
    return connection.execute(buckets).scalar_one(), connection.execute(objects).scalar_one()


def _master_key(connection: Connection) -> str | None:
    return rows[-1].master if (rows := wrapping_keys.every(connection)) else None


def _install(draft: Path, folder: Path) -> Path | None:
    """Put the closed draft in place. An old catalog moves to a folder of its own, its write-ahead log first."""
    old = [path for suffix in _SQLITE_SUFFIXES if (path := folder / f"{SQLITE_FILE}{suffix}").exists()]
    aside = None
    if old:
        aside = Path(tempfile.mkdtemp(prefix="replaced-", dir=folder))
        for path in old:
            path.rename(aside / path.name)
        sync_directory(folder)
    draft.rename(folder / SQLITE_FILE)
    sync_directory(folder)
    return aside
