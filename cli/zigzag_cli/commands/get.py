"""`zigzag get`."""

import asyncio
import sys
from collections.abc import AsyncIterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from zigzag_cli.store_access.batch import DEFAULT_JOBS, Batch, Job, JobsOption
from zigzag_cli.store_access.connection import DirOption, VersionOption, connect, run_connected
from zigzag_cli.store_access.local_files import SavedNames, check_name, make_room
from zigzag_cli.store_access.remote_paths import Remote
from zigzag_cli.terminal.interrupts import stop_signals_interrupt
from zigzag_cli.terminal.messages import CommandError
from zigzag_client import AccessDeniedError, AsyncClient, Client, NoSuchKeyError, Progress


def get(
    source: Annotated[str, typer.Argument(help="bucket/key, or a folder: bucket or bucket/prefix/.")],
    target: Annotated[
        str | None, typer.Argument(help="A file, a folder, or - for standard output. By default, the source's name.")
    ] = None,
    version_id: VersionOption = None,
    jobs: JobsOption = DEFAULT_JOBS,
    directory: DirOption = None,
) -> None:
    """Fetch an object, or a folder of objects."""
    remote = Remote.parse_object(source) if target == "-" or version_id is not None else Remote.parse(source)
    with stop_signals_interrupt(), connect(directory) as client, Batch("Fetched") as batch:
        if target == "-":
            _to_standard_output(client, remote, version_id, batch)
        elif version_id is not None or (not remote.is_folder and _is_object(client, remote)):
            with batch.track(str(remote)) as progress:
                client.get_file(
                    remote.bucket, remote.key, _file_for(remote, target), progress=progress, version_id=version_id
                )
        elif client.list_page(remote.bucket, remote.folder_prefix, limit=1).objects:
            run_connected(directory, partial(_fetch_folder, remote, _folder_for(remote, target), batch, jobs))
        elif remote.key:
            raise CommandError(f"There is no object or folder '{remote}'.")
    batch.finish(quiet=target == "-")


def _is_object(client: Client, remote: Remote) -> bool:
    try:
        client.stat(remote.bucket, remote.key)
    except NoSuchKeyError:
        return False
    except AccessDeniedError:
        # A key that is held to `a/` may not ask about `a`. If that is no folder, a GET will say why it is refused.
        with suppress(AccessDeniedError):
            return not client.list_page(remote.bucket, remote.folder_prefix, limit=1).objects
    return True


def _to_standard_output(client: Client, remote: Remote, version_id: str | None, batch: Batch) -> None:
    with (
        batch.track(str(remote)) as progress,
        client.stream(remote.bucket, remote.key, progress=progress, version_id=version_id) as reader,
        # Buffered even under `python -u`, where a write may take only a part of its bytes.
        open(sys.stdout.fileno(), "wb", closefd=False) as output,
    ):
        output.writelines(reader)


def _file_for(remote: Remote, target: str | None) -> Path:
    if target and not target.endswith("/") and not Path(target).is_dir():
        return Path(target)
    folder = Path(target or ".")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        return make_room(folder, remote.key.rpartition("/")[2])
    except CommandError as error:
        raise CommandError(f"{remote}: {error}") from None


def _folder_for(remote: Remote, target: str | None) -> Path:
    if target is None:
        target = str(remote).rstrip("/").rpartition("/")[2]
        if target in (".", "..") or Path(target).is_symlink():
            raise CommandError(f"'{remote}' can't be saved under its own name. Give a folder to save it in.")
    folder = Path(target)
    folder.mkdir(parents=True, exist_ok=True)
    return folder


async def _fetch_folder(remote: Remote, folder: Path, batch: Batch, concurrency: int, client: AsyncClient) -> None:
    async def fetch(key: str, name: str, progress: Progress) -> None:
        path = await asyncio.to_thread(make_room, folder, name)
        await client.get_file(remote.bucket, key, path, progress=progress)

    async def jobs() -> AsyncIterator[Job]:
        saved = SavedNames()
        async for info in client.list(remote.bucket, remote.folder_prefix):
            name, shown = info.key.removeprefix(remote.folder_prefix), f"{remote.bucket}/{info.key}"
            try:
                check_name(name)
                saved.claim(name)
            except CommandError as error:
                batch.fail(shown, error)
            else:
                yield Job(shown, partial(fetch, info.key, name))

    await batch.run(jobs(), concurrency)
