"""Runs a coordinator, from its start to its clean stop."""

from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, closing
from functools import partial

from starlette.types import ASGIApp

from zigzag_common.durable_files import lock_directory
from zigzag_common.protocol.client import NodeClient
from zigzag_common.runtime.logs import log, warn
from zigzag_common.runtime.tasks import background
from zigzag_common.runtime.threads import in_thread
from zigzag_common.segment_code import SegmentCode
from zigzag_common.server.listener import listen
from zigzag_common.server.serve import run_service
from zigzag_common.server.supervisor import run_workers
from zigzag_common.server.team import Worker
from zigzag_coordinator.catalog.catalog import Catalog
from zigzag_coordinator.catalog.coordination import cluster_row
from zigzag_coordinator.catalog.engine.database import Database
from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import access_keys, buckets
from zigzag_coordinator.catalog.namespace.access_keys import Key, Vault
from zigzag_coordinator.cluster.farewell import say_farewell
from zigzag_coordinator.frontends.app import create_app
from zigzag_coordinator.objects.limits import check_bucket_name
from zigzag_coordinator.objects.writing.segment_upload import encode_stripe
from zigzag_coordinator.root_key import check_credentials
from zigzag_coordinator.settings import CoordinatorSettings
from zigzag_coordinator.wiring import Wiring


def run_coordinator(settings: CoordinatorSettings) -> None:
    for name in settings.bucket_names:
        check_bucket_name(name)
    with ExitStack() as stack:
        if settings.database is None:
            stack.enter_context(lock_directory(settings.dir))
        check_credentials(settings)
        secret = settings.read_secret(settings.default_secret_file)
        if settings.workers == 1:
            run_service(settings, settings.port, partial(_application, settings, secret, None))
            return
        listen(settings.host, settings.port).close()  # Fail before anything is begun.
        with closing(Database.at(settings.dir, settings.postgres_url)) as database:  # No connection survives a fork.
            _prepare_catalog(database)
        run_workers(settings, settings.port, settings.workers, partial(_application, settings.for_one_worker(), secret))


@asynccontextmanager
async def _application(settings: CoordinatorSettings, secret: str, worker: Worker | None) -> AsyncIterator[ASGIApp]:
    database = Database.at(settings.dir, settings.postgres_url, settings.workers)
    async with Catalog(database) as catalog, NodeClient(secret, settings.client_tls()) as client:
        if worker is None:
            await in_thread(_prepare_catalog, database)
        await in_thread(_prepare_code, settings.code)
        parts = Wiring(settings, catalog, client, worker)
        async with parts.ticker.running():
            # Once for each start, or a worker's restart would undo what an admin has changed since.
            if worker is None or (worker.number == 0 and not worker.replaces):
                _log_root_key(*await catalog.write(_apply_settings, settings, Vault(secret)))
            backend = parts.backend(secret)
            await backend.keychain.prepare(settings.may_generate_master_key)
            async with background(parts.run_jobs(), backend.siblings.listen()):
                yield create_app(backend)
            await parts.shipper().flush()
            await say_farewell(parts.state, parts.membership, parts.calls)


def _prepare_catalog(database: Database) -> None:
    database.migrate()
    with database.connection() as connection:
        if cluster_row.exists(connection):  # A coordinator that joins must not hold up the others' writes.
            return
    with database.exclusive() as connection:
        cluster_row.create_if_absent(connection)


def _prepare_code(code: SegmentCode) -> None:
    encode_stripe(code, bytes(8 * code.k * code.rows), 1, mask=0)  # Builds the plan now, off the event loop.


def _apply_settings(tx: Transaction, settings: CoordinatorSettings, vault: Vault) -> tuple[Key | None, Key]:
    """Returns the old root key and the new."""
    roots = access_keys.ensure_root(tx, vault, *settings.root_halves)
    for name in settings.bucket_names:
        buckets.create(tx, name)
    if settings.repair_rate is not None:
        cluster_row.set_repair_rate(tx, int(settings.repair_rate))
    return roots


def _log_root_key(old: Key | None, new: Key) -> None:
    if old is None:
        log("root key set", access_key=new.access_key)
    elif new != old:
        secret_changed = new.secret_key != old.secret_key
        warn("root key replaced", access_key=new.access_key, was=old.access_key, secret_changed=secret_changed)
