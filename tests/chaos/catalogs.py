"""What can befall a catalog, on either database."""

import shutil
import sqlite3
import subprocess
from contextlib import closing

import psycopg

from tests.postgres import find_programs
from tests.power import Disk

_SEQUENCE = "SELECT sequence FROM cluster"


class SqliteCatalog:
    def __init__(self, coordinator):
        self._coordinator, self._copy = coordinator, coordinator.dir.with_name("older-catalog")

    def copy(self):
        """As a snapshot of the file system would. Returns the number of the copy's last transaction."""
        shutil.rmtree(self._copy, ignore_errors=True)
        self._coordinator.freeze()
        shutil.copytree(self._coordinator.dir, self._copy)
        self._coordinator.thaw()
        with closing(sqlite3.connect(self._copy / "catalog.sqlite")) as copy:
            return copy.execute(_SEQUENCE).fetchone()[0]

    def query(self, statement):
        with closing(sqlite3.connect(f"file:{self._coordinator.dir}/catalog.sqlite?mode=ro", uri=True)) as connection:
            return connection.execute(statement).fetchall()

    def roll_back(self):
        self.lose()
        self._copy.rename(self._coordinator.dir)
        Disk(self._coordinator.dir).sync()

    def lose(self):
        Disk(self._coordinator.dir).wipe()

    def make_way(self):
        """Nothing is needed: `recover` moves the file aside."""


class PostgresCatalog:
    def __init__(self, server):
        self._server, self._name, self._copy = server, server.create_database(), None
        self.url = server.url(self._name)

    def copy(self):
        """Returns the number of the copy's last transaction."""
        self._copy = self._server.create_database()
        dump = _run("pg_dump", self.url)
        _run("psql", "--no-psqlrc", "--set=ON_ERROR_STOP=1", self._server.url(self._copy), input=dump)
        with psycopg.connect(self._server.url(self._copy)) as connection:
            return connection.execute(_SEQUENCE).fetchone()[0]

    def query(self, statement):
        with psycopg.connect(self.url) as connection:
            return connection.execute(statement).fetchall()

    def roll_back(self):
        """Coordinators see what a restore or a fail-over shows them: connections break, and new ones get the copy."""
        self._replace_with(self._copy)

    def lose(self):
        self._replace_with(self._server.create_database())

    def make_way(self):
        """`recover` wants an empty database."""
        self.lose()

    def await_standby(self, name):
        """Commits wait for a standby of this name, and there is none. An empty name ends that."""
        self._server.execute(f"ALTER SYSTEM SET synchronous_standby_names = '{name}'")
        self._server.execute("SELECT pg_reload_conf()")

    def crash(self):
        self._server.crash()

    def restart(self):
        self._server.start()

    def _replace_with(self, other):
        self._server.execute(f"ALTER DATABASE {self._name} ALLOW_CONNECTIONS false")
        self._server.execute(f"DROP DATABASE {self._name} WITH (FORCE)")
        self._server.execute(f"ALTER DATABASE {other} RENAME TO {self._name}")


def _run(program, *arguments, **options):
    return subprocess.run([find_programs() / program, *arguments], capture_output=True, check=True, **options).stdout
