"""`zigzag up`: a whole cluster as local processes."""

import json
import os
import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

from pydantic import Field, SecretStr, model_validator

from zigzag_cli.local_cluster.addresses import HOST
from zigzag_cli.local_cluster.cluster_file import DEFAULT_DIR, last_cluster_file
from zigzag_cli.local_cluster.processes import Child, stop
from zigzag_cli.terminal.messages import CommandError, complain, warn_loudly
from zigzag_cli.terminal.options import load, variable, with_settings
from zigzag_client import Client, ZigzagError
from zigzag_client.models import ClusterStatus
from zigzag_common.durable_files import lock_directory, make_directory, replace_file
from zigzag_common.runtime.settings import ensure_secret_file, require_secret_file
from zigzag_common.segment_code import DEFAULT_PARITIES
from zigzag_common.server.listener import listen
from zigzag_coordinator.settings import CoordinatorSettings
from zigzag_node.storage.identity import FILE_NAME
from zigzag_node.storage.mounts import MARK_NAME

# Remembered in the folder, so that `up --dir D` alone brings the same cluster back.
_SHAPE = ("nodes", "k", "parities", "port")
_START_PATIENCE_S = 120
_POLL_S = 0.1


class UpSettings(CoordinatorSettings):
    dir: Path = Field(DEFAULT_DIR, description="The folder that holds the whole cluster.")
    nodes: int = Field(7, ge=1, le=200, description="How many nodes to run. Node i listens on the port plus i.")
    dead_after: float = Field(10, gt=0, description="Seconds of silence after which a node's chunks are rebuilt.")

    @model_validator(mode="after")
    def _check_code(self) -> Self:
        """Left until the options that the folder remembers are known."""
        return self

    @model_validator(mode="after")
    def _check_ports(self) -> Self:
        if self.port + self.nodes > 65535:
            raise ValueError(f"--port {self.port} leaves no room for {self.nodes} nodes below 65536")
        return self


class LocalCluster:
    def __init__(self, settings: UpSettings) -> None:
        """Options that weren't given are as they were the last time."""
        self.folder = settings.dir.resolve()
        given = {name: getattr(settings, name) for name in settings.model_fields_set}
        self.settings = settings = load(UpSettings, **(self._remembered_shape() | given))
        load(CoordinatorSettings, k=settings.k, parities=settings.parities)
        if (code := settings.code).width > settings.nodes:
            raise CommandError(
                f"--k {code.k} needs k+{code.parities} = {code.width} nodes, and --nodes is {settings.nodes}. "
                f"Give --nodes {code.width + 1}, which leaves one to rebuild on, or lower --k or --parities."
            )
        self.endpoint = settings.url_of(HOST, settings.port)
        self.coordinator_settings = settings.model_copy(
            update={"dir": self.folder / "coordinator", "secret_file": settings.secret_file or self.folder / "secret"}
        )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Claim the folder, and check the ports before anything is started."""
        with lock_directory(self.folder):
            for port in range(self.settings.port, self.settings.port + self.settings.nodes + 1):
                listen(HOST, port).close()
            (self.folder / "logs").mkdir(exist_ok=True)
            yield

    def check_credentials(self) -> None:
        """Refuse what the coordinator would, before anything is changed. A new cluster gets its secret."""
        settings = self.coordinator_settings
        file = settings.secret_file or settings.default_secret_file
        if settings.secret is None and any(self.folder.glob(f"node*/{FILE_NAME}")):  # Even if the catalog is lost.
            require_secret_file(file)
        if settings.database or settings.dir.exists():
            from zigzag_coordinator.root_key import check_credentials  # Slow to import.

            if check_credentials(settings):
                complain("The root key is being replaced with the one in --access-key and --secret-key.")
        elif settings.secret is None:
            ensure_secret_file(file)

    def start_coordinator(self) -> Child:
        shape = {name: getattr(self.settings, name) for name in _SHAPE}
        replace_file(self.folder / "up.json", json.dumps(shape).encode())
        return self._start("coordinator", "coordinator", self.settings.port)

    def replace_lost_folders(self) -> None:
        """A folder that is gone was no mount point. But more than a cluster can lose have only been taken away."""
        shape = self._remembered_shape()
        count, parities = (min(getattr(self.settings, name), shape.get(name, 0)) for name in ("nodes", "parities"))
        folders = (self.folder / f"node{number}" for number in range(1, count + 1))
        missing = [folder for folder in folders if not os.path.lexists(folder)]
        for folder in missing if len(missing) <= parities else ():
            make_directory(folder)
            (folder / MARK_NAME).touch()

    def start_node(self, number: int) -> Child:
        name, port = f"node{number}", self.settings.port + number
        url = self.settings.url_of(HOST, port)
        return self._start("node", name, port, "--name", name, "--url", url, "--coordinator", self.endpoint)

    def _start(self, service: str, name: str, port: int, *more: str) -> Child:
        settings = self.coordinator_settings
        values = {name: getattr(settings, name) for name in (*settings.model_fields_set, "dead_after", "k", "parities")}
        environment = {  # Not arguments, which every user of the machine can read.
            variable(name): value.get_secret_value() if isinstance(value, SecretStr) else str(value)
            for name, value in values.items()
            if value is not None
        }
        arguments = [service, "--dir", self.folder / name, "--host", HOST, "--port", port, *more]
        if settings.secret is None:
            arguments += ["--secret-file", settings.secret_file]
        return Child(name, arguments, environment, self.folder / "logs")

    def _remembered_shape(self) -> dict[str, int]:
        try:
            shape = {"parities": DEFAULT_PARITIES, **json.loads((self.folder / "up.json").read_bytes())}
            return {name: shape[name] for name in _SHAPE}
        except (FileNotFoundError, NotADirectoryError):
            return {}
        except (ValueError, KeyError, TypeError):
            raise CommandError(
                f"{self.folder / 'up.json'} is damaged. Remove it, and give the options again."
            ) from None


@with_settings(UpSettings, without=["host"])
def up(settings: UpSettings) -> None:
    """Run a whole cluster on this machine, until Ctrl-C. Run again on the same folder, it comes back as it was."""
    cluster, stopping = LocalCluster(settings), threading.Event()
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda *_: stopping.set())
    cluster_file, children = cluster.folder / "cluster.json", list[Child]()
    with cluster.locked():
        cluster_file.unlink(missing_ok=True)
        cluster.check_credentials()
        cluster.replace_lost_folders()
        try:
            with _telling_of_new_master_key(cluster.coordinator_settings.master_key_path):
                children.append(cluster.start_coordinator())
                children.extend(map(cluster.start_node, range(1, cluster.settings.nodes + 1)))
                keys = _await_ready(cluster, children, stopping)
            if keys:
                _announce(cluster, children, keys, cluster_file)
            _watch(children, stopping)
        finally:
            cluster_file.unlink(missing_ok=True)
            stop(children[:1])  # First, so that the requests that it is finishing still have their nodes.
            stop(children[1:])


@contextmanager
def _telling_of_new_master_key(file: Path) -> Iterator[None]:
    """Also if the start fails, since the next one will find the file there and say nothing."""
    existed = os.path.lexists(file)
    try:
        yield
    finally:
        if not existed and os.path.lexists(file):
            warn_loudly(
                f"A master key was generated in {file}.",
                "BACK IT UP before you encrypt anything. Without that file, no encrypted object can ever be read.",
            )


def _await_ready(cluster: LocalCluster, children: list[Child], stopping: threading.Event) -> tuple[str, str] | None:
    """Wait until every node is up, or is known not to come. Returns the root key, or None if told to stop."""
    from zigzag_coordinator.root_key import read_root_key  # Slow to import, so only once the children are starting.

    settings, deadline = cluster.settings, time.monotonic() + _START_PATIENCE_S
    keys: tuple[str, str] | None = None
    trouble = "the coordinator doesn't listen"
    while not stopping.wait(_POLL_S):
        if not children[0].running:
            raise CommandError(children[0].obituary())
        if time.monotonic() > deadline:
            raise CommandError(f"Not ready after {_START_PATIENCE_S} s: {trouble}. See {cluster.folder / 'logs'}.")
        if keys is None and _answers(cluster):
            key = read_root_key(cluster.coordinator_settings)
            keys = key.access_key, key.secret_key
        if keys:
            try:
                with Client(cluster.endpoint, *keys, retries=0, ca_file=settings.tls_ca) as client:
                    awaited = _awaited_nodes(client.cluster(), children[1:])
            except ZigzagError as error:
                trouble = str(error)
                continue
            if not awaited:
                return keys
            trouble = f"{', '.join(awaited)} didn't join"
    return None


def _answers(cluster: LocalCluster) -> bool:
    with suppress(OSError), socket.create_connection((HOST, cluster.settings.port), timeout=1):
        return True
    return False


def _awaited_nodes(status: ClusterStatus, nodes: list[Child]) -> list[str]:
    kept_out = {child.name: notice for child in nodes for notice in status.notices if f"{child.name!r} at" in notice}
    # Held nodes don't count: accepting one takes a running coordinator.
    refusals = [notice for _, notice in sorted(kept_out.items()) if " is held. " not in notice]
    if 2 * len(refusals) > len(nodes):
        raise CommandError(refusals[0])
    arrived = {node.name for node in status.nodes if node.state == "up"} | kept_out.keys()
    awaited = [child.name for child in nodes if child.running and child.name not in arrived]
    for notice in status.notices if not awaited else []:
        complain(notice)
    return awaited


def _announce(cluster: LocalCluster, children: list[Child], keys: tuple[str, str], cluster_file: Path) -> None:
    settings = cluster.settings
    nodes = [
        {
            "name": child.name,
            "url": settings.url_of(HOST, settings.port + number),
            "pid": child.process.pid,
            "dir": str(cluster.folder / child.name),
        }
        for number, child in enumerate(children[1:], 1)
    ]
    description = {
        "endpoint": cluster.endpoint,
        "access_key": keys[0],
        "secret_key": keys[1],
        "coordinator_pid": children[0].process.pid,
        "nodes": nodes,
    }
    with suppress(OSError):  # A convenience: `--dir` finds the cluster too.
        link = last_cluster_file()
        link.parent.mkdir(parents=True, exist_ok=True)
        link.unlink(missing_ok=True)
        link.symlink_to(cluster_file)
    replace_file(cluster_file, json.dumps(description, indent=2).encode())
    parities = "" if settings.parities == DEFAULT_PARITIES else f", {settings.parities} parities"
    print(f"Zigzag Store is up at {cluster.endpoint}, with {settings.nodes} nodes{parities} and k = {settings.k}.")
    print(f"Its keys and process ids are in {cluster_file}. Ctrl-C stops it.", flush=True)


def _watch(children: list[Child], stopping: threading.Event) -> None:
    running = list(children)
    while not stopping.wait(_POLL_S):
        for child in [child for child in running if not child.running]:
            with suppress(OSError):  # The cluster goes on even if nobody reads our output any more.
                complain(child.obituary())
            running.remove(child)
