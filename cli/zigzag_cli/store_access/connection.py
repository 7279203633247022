"""Which cluster a command talks to, and the options that all such commands share."""

import asyncio
import os
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from zigzag_cli.local_cluster.cluster_file import CLUSTER_FILE_NAME, DEFAULT_DIR, ClusterFile, last_cluster_file
from zigzag_cli.terminal.messages import CommandError
from zigzag_client import AsyncClient, Client, ZigzagError

T = TypeVar("T")

DirOption = Annotated[
    Path | None, typer.Option("--dir", help="Use the cluster that `zigzag up` runs in this folder.", show_default=False)
]
VersionOption = Annotated[
    str | None,
    typer.Option("--version-id", help="This version of the object, not the current one.", show_default=False),
]
BypassOption = Annotated[
    bool, typer.Option("--bypass-governance", help="With an admin key, get past governance retention.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]


@contextmanager
def connect(directory: Path | None) -> Iterator[Client]:
    with sdk_errors_reported(), Client(*find_cluster(directory)) as client:
        yield client


def run_connected(directory: Path | None, work: Callable[[AsyncClient], Awaitable[T]]) -> T:
    async def run() -> T:
        async with AsyncClient(*find_cluster(directory)) as client:
            return await work(client)

    with sdk_errors_reported():
        return asyncio.run(run())


@contextmanager
def sdk_errors_reported() -> Iterator[None]:
    try:
        yield
    except ZigzagError as error:
        raise CommandError(str(error)) from error


def find_cluster(directory: Path | None) -> tuple[str | None, str | None, str | None]:
    """The endpoint and the two keys. None leaves one for the SDK to take from the environment."""
    if directory is not None:
        cluster = ClusterFile.read(directory / CLUSTER_FILE_NAME)
        return cluster.endpoint, cluster.access_key, cluster.secret_key
    if os.environ.get("ZIGZAG_ENDPOINT"):
        return None, None, None  # A local cluster's keys are never sent to another endpoint.
    cluster = ClusterFile.read(_find_cluster_file())
    if os.environ.get("ZIGZAG_ACCESS_KEY"):
        return cluster.endpoint, None, None
    return cluster.endpoint, cluster.access_key, cluster.secret_key


def _find_cluster_file() -> Path:
    if directory := os.environ.get("ZIGZAG_DIR"):
        return Path(directory, CLUSTER_FILE_NAME)
    for path in (DEFAULT_DIR / CLUSTER_FILE_NAME, last_cluster_file()):
        if path.exists():
            return path
    raise CommandError(
        "No cluster found. Start one with `zigzag up`, or set ZIGZAG_ENDPOINT, ZIGZAG_ACCESS_KEY and ZIGZAG_SECRET_KEY."
    )
