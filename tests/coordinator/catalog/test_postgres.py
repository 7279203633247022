"""What only PostgreSQL can do to a catalog: restart, refuse, and keep a lock for a client that has frozen."""

import asyncio
from contextlib import closing, suppress

import psycopg
import pytest

from tests.coordinator.catalog.support import BUCKET, RUN, prepare, put, read, write
from tests.harness import wait_for
from tests.postgres import Postgres, session_server
from zigzag_coordinator.catalog import objects, postgres
from zigzag_coordinator.catalog.catalog import Catalog
from zigzag_coordinator.catalog.database import Database
from zigzag_coordinator.errors import CatalogUnavailableError
from zigzag_node.errors import StartupError


def test_the_catalog_outlives_a_crash_of_its_server(request, tmp_path):
    async def main(server):
        async with Catalog(prepare(Database.at(tmp_path, server.url("postgres")))) as catalog:
            catalog.run = RUN
            stored = await catalog.write(put, "key")
            assert await catalog.read(objects.get, BUCKET, "key") == stored
            server.crash()
            server.start()
            assert await catalog.read(objects.get, BUCKET, "key") == stored, "Old connections must fail no request."
            await catalog.write(put, "second")
            server.crash()
            for call in catalog.read(objects.get, BUCKET, "key"), catalog.write(put, "refused"):
                with pytest.raises(CatalogUnavailableError):
                    await call
            server.start()
            await catalog.write(put, "third")
            assert await catalog.read(objects.find, BUCKET, "second")
            assert await catalog.read(objects.find, BUCKET, "refused") is None

    session_server(request.config)  # Skips where there is none.
    with Postgres(synchronous_commit="off") as server:  # Our own sessions must overrule that.
        asyncio.run(main(server))


@pytest.mark.parametrize("mid_pipeline", [False, True])
def test_a_frozen_writer_loses_the_write_lock(postgres_url, tmp_path, monkeypatch, mid_pipeline):
    def written():
        with suppress(CatalogUnavailableError):
            return write(other, put, "other")

    with closing(prepare(Database.at(tmp_path, postgres_url))) as frozen:
        monkeypatch.setattr(postgres, "HOLDER_PATIENCE_S", 1)
        monkeypatch.setattr(postgres, "LOCK_PATIENCE_S", 1)
        with closing(Database.at(tmp_path, postgres_url)) as other:

            def freeze(tx):
                put(tx, "frozen")
                wire = postgres.driver_of(tx.connection).pgconn
                if mid_pipeline:  # As in the middle of inserting several rows.
                    wire.enter_pipeline_mode()
                    wire.send_query_params(b"SELECT 1", None)
                    wire.send_flush_request()
                    wire.flush()
                wait_for(written, "the other writer", timeout_s=20)
                if mid_pipeline:
                    wire.finish()

            with pytest.raises(CatalogUnavailableError):
                write(frozen, freeze)
            assert read(other, objects.find, BUCKET, "frozen") is None
            assert read(frozen, objects.find, BUCKET, "other")


def test_the_urls_own_options_are_kept(postgres_url, tmp_path):
    with psycopg.connect(postgres_url, autocommit=True) as connection:
        connection.execute("CREATE SCHEMA store")
        with closing(Database.at(tmp_path, f"{postgres_url}?options=-csearch_path%3Dstore")) as database:
            prepare(database)
        assert connection.execute("SELECT name FROM store.buckets").fetchall() == [(BUCKET,)]


def test_an_unfit_database_is_refused_with_the_cause(request, postgres_url, tmp_path):
    server = session_server(request.config)
    server.execute("CREATE DATABASE latin ENCODING 'LATIN1' TEMPLATE template0")
    server.execute("CREATE ROLE visitor")
    for url, cause in {
        server.url("latin"): "encoding is LATIN1",
        server.url("absent"): "does not exist",
        postgres_url.replace("zigzag:", "zigzag:hunter2"): "password authentication failed",
        f"{postgres_url}?options=-crole%3Dvisitor%20-csearch_path%3Dpg_catalog": "permission denied",
        "mysql://zigzag:hunter2@host/name": "must be a URL like",
    }.items():
        with pytest.raises((StartupError, CatalogUnavailableError), match=cause) as refusal:  # noqa: SIM117
            with closing(Database.at(tmp_path, url)) as database:
                database.migrate()
        assert "hunter2" not in str(refusal.value)
