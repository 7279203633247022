"""Builds a catalog from a snapshot and the journal that follows it. All of it blocks."""

import gzip
import shutil
import tempfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from sqlalchemy import Connection, MetaData

from zigzag_coordinator.catalog import journal, migrations
from zigzag_coordinator.errors import BackupError
from zigzag_coordinator.upkeep.pieces import Chain, Head


def load(connection: Connection, chain: Chain, files: Mapping[Head, Path]) -> None:
    """Fill an empty database. The changes are replayed on the schema that they were made on, which is then migrated."""
    migrations.upgrade(connection, chain.end.revision)
    tables = MetaData()
    tables.reflect(connection)
    for line in _lines([files[head] for head in chain.snapshot]):
        journal.replay(connection, line, tables.tables)
    reached = chain.snapshot[0].last
    for head in chain.journal:
        for sequence, line in enumerate(_lines([files[head]]), head.first):
            if sequence > reached:
                journal.replay(connection, line, tables.tables)
                reached = sequence
        if reached != head.last:
            raise BackupError(f"A piece of the journal should end at transaction {head.last}, and ends at {reached}.")
    migrations.upgrade(connection)


def _lines(parts: Sequence[Path]) -> Iterator[bytes]:
    with tempfile.TemporaryFile() as whole:
        for part in parts:
            with part.open("rb") as file:
                shutil.copyfileobj(file, whole)
        whole.seek(0)
        try:
            yield from gzip.GzipFile(fileobj=whole, mode="rb")
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise BackupError(f"A piece of the catalog's backup can't be unpacked: {error}.") from error
