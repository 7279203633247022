"""`zigzag versioning`, `zigzag versions` and `zigzag undelete`."""

from collections.abc import AsyncIterator
from functools import partial
from typing import Annotated

import typer

from zigzag_cli.commands.buckets import BucketArgument, Switch
from zigzag_cli.commands.locks import describe_lock
from zigzag_cli.store_access.batch import DEFAULT_JOBS, Batch, Job, JobsOption
from zigzag_cli.store_access.connection import DirOption, JsonOption, connect, run_connected
from zigzag_cli.store_access.remote_paths import Remote
from zigzag_cli.terminal.messages import CommandError, format_size, printable
from zigzag_cli.terminal.output import format_time, json_array
from zigzag_client import AsyncClient, NoSuchKeyError, Progress, VersionInfo


def versioning(
    bucket: BucketArgument,
    state: Annotated[
        Switch | None,
        typer.Argument(help="`on`, or `off` to suspend it. Without it, show the state.", metavar="[on|off]"),
    ] = None,
    directory: DirOption = None,
) -> None:
    """Keep every version of a bucket's objects, so that overwrites and deletes can be taken back."""
    name = bucket.removesuffix("/")
    with connect(directory) as client:
        found = client.bucket(name)
        if state is Switch.ON or (state is Switch.OFF and found.versioning != "off"):
            found = client.set_versioning(name, state is Switch.ON)
    print(f"Versioning is {found.versioning}.")


def versions(
    path: Annotated[str, typer.Argument(help="bucket/key, or a folder: bucket or bucket/prefix.")],
    as_json: JsonOption = False,
    directory: DirOption = None,
) -> None:
    """List versions and delete markers, each object's newest first."""
    remote = Remote.parse(path)
    with connect(directory) as client:
        found = (version for version in client.versions(remote.bucket, remote.key) if remote.covers(version.key))
        if as_json:
            with json_array() as append:
                for version in found:
                    append(version)
        else:
            for version in found:
                print(printable(_line(version)))


def undelete(
    paths: Annotated[list[str], typer.Argument(help="bucket/key; with -r, also bucket or bucket/prefix/.")],
    recursive: Annotated[bool, typer.Option("--recursive", "-r", help="Bring back whole folders.")] = False,
    jobs: JobsOption = DEFAULT_JOBS,
    directory: DirOption = None,
) -> None:
    """Bring deleted objects back, by removing their delete markers."""
    remotes = [Remote.parse(path) if recursive else Remote.parse_object(path) for path in paths]
    batch = Batch("Brought back")
    run_connected(directory, lambda client: batch.run(_undelete_jobs(client, remotes, recursive), jobs))
    batch.finish()


async def _undelete_jobs(client: AsyncClient, remotes: list[Remote], recursive: bool) -> AsyncIterator[Job]:
    async def bring_back(bucket: str, key: str, _: Progress) -> None:
        if not recursive and any(
            each.object for each in (await client.versions_page(bucket, key=key, limit=1)).versions
        ):
            raise CommandError("it isn't deleted.")
        try:
            await client.undelete(bucket, key)
        except NoSuchKeyError:
            raise CommandError("no version of it is left. To bring back a folder, add -r.") from None

    for remote in remotes:
        if not recursive:
            yield Job(str(remote), partial(bring_back, remote.bucket, remote.key))
            continue
        hidden = None
        async for version in client.versions(remote.bucket, remote.key):
            if version.latest:
                hidden = version.key if version.object is None and remote.covers(version.key) else None
            elif version.object and version.key == hidden:
                yield Job(f"{remote.bucket}/{version.key}", partial(bring_back, remote.bucket, version.key))
                hidden = None


def _line(version: VersionInfo) -> str:
    size = format_size(version.object.size) if version.object else "deleted"
    lock = f"  ({words})" if version.object and (words := describe_lock(version.object)) else ""
    latest = "latest" if version.latest else ""
    return f"{format_time(version.modified)}  {size:>10}  {version.version_id:24}  {latest:6}  {version.key}{lock}"
