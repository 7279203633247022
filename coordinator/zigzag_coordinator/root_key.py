"""Reads the root key, for whoever has the catalog and the cluster's secret."""

from contextlib import closing

from zigzag_coordinator.catalog import keys
from zigzag_coordinator.catalog.database import SQLITE_FILE, Database
from zigzag_coordinator.settings import CoordinatorSettings
from zigzag_node.errors import StartupError


def read_root_key(settings: CoordinatorSettings) -> keys.Key:
    key = None
    if settings.database or (settings.dir / SQLITE_FILE).exists():
        vault = keys.Vault(settings.read_secret(settings.default_secret_file))
        with closing(Database.at(settings.dir, settings.postgres_url)) as database, database.connection() as connection:
            key = keys.root(connection, vault)
    if key is None:
        raise StartupError(
            f"No coordinator has been started on {'that database' if settings.database else settings.dir}."
        )
    return key
