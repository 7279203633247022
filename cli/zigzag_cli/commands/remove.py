"""`zigzag rm`."""

from collections.abc import AsyncIterator
from functools import partial
from typing import Annotated

import typer

from zigzag_cli.store_access.batch import DEFAULT_JOBS, Batch, Job, JobsOption
from zigzag_cli.store_access.connection import BypassOption, DirOption, VersionOption, run_connected
from zigzag_cli.store_access.remote_paths import Remote
from zigzag_cli.terminal.messages import CommandError
from zigzag_client import AccessDeniedError, AsyncClient, NoSuchKeyError, PreconditionFailedError, Progress, VersionInfo


def rm(
    paths: Annotated[list[str], typer.Argument(help="bucket/key; with -r, also bucket or bucket/prefix/.")],
    recursive: Annotated[bool, typer.Option("--recursive", "-r", help="Delete whole folders.")] = False,
    version_id: VersionOption = None,
    all_versions: Annotated[bool, typer.Option("--all-versions", help="Delete every version, for good.")] = False,
    bypass_governance: BypassOption = False,
    jobs: JobsOption = DEFAULT_JOBS,
    directory: DirOption = None,
) -> None:
    """Delete objects. In a bucket with versioning that only hides them, unless versions are named."""
    if version_id is not None and (recursive or all_versions or len(paths) > 1):
        raise CommandError("--version-id names one version of one object.")
    remotes = [Remote.parse(path) if recursive else Remote.parse_object(path) for path in paths]
    names_versions = all_versions or version_id is not None
    if bypass_governance and not names_versions:
        raise CommandError("--bypass-governance goes with --version-id or --all-versions. A plain delete only hides.")
    batch = Batch("Deleted", noun="version" if names_versions else "object")

    def find_jobs(client: AsyncClient) -> AsyncIterator[Job]:
        if names_versions:
            return _version_jobs(client, remotes, recursive, version_id, bypass_governance)
        return (_folder_jobs if recursive else _object_jobs)(client, remotes)

    run_connected(directory, lambda client: batch.run(find_jobs(client), jobs))
    batch.finish()


async def _object_jobs(client: AsyncClient, remotes: list[Remote]) -> AsyncIterator[Job]:
    async def delete(remote: Remote, _: Progress) -> None:
        try:
            await client.delete(remote.bucket, remote.key, if_match="*")  # Or a typing slip would look like success.
        except (NoSuchKeyError, PreconditionFailedError):
            raise CommandError("there is no such object. To delete a folder, add -r.") from None

    for remote in remotes:
        yield Job(str(remote), partial(delete, remote))


async def _folder_jobs(client: AsyncClient, remotes: list[Remote]) -> AsyncIterator[Job]:
    async def delete(bucket: str, key: str, _: Progress) -> None:
        await client.delete(bucket, key)

    for remote in remotes:
        async for info in client.list(remote.bucket, await _listable_prefix(client, remote)):
            if remote.covers(info.key):
                yield Job(f"{remote.bucket}/{info.key}", partial(delete, remote.bucket, info.key))


async def _version_jobs(
    client: AsyncClient, remotes: list[Remote], recursive: bool, only: str | None, bypass: bool
) -> AsyncIterator[Job]:
    async def delete(bucket: str, version: VersionInfo, _: Progress) -> None:
        await client.delete(bucket, version.key, version_id=version.version_id, bypass_governance=bypass)

    for remote in remotes:
        is_found = recursive
        prefix, key = (await _listable_prefix(client, remote), None) if recursive else ("", remote.key)
        async for version in client.versions(remote.bucket, prefix, key=key):
            if remote.covers(version.key) and only in (None, version.version_id):
                is_found = True
                yield Job(f"{remote.bucket}/{version.key}", partial(delete, remote.bucket, version))
                if only:
                    break
        if not is_found:
            yield Job(str(remote), _report_absence)


async def _listable_prefix(client: AsyncClient, remote: Remote) -> str:
    """A key that is held to `a/` may not list `a`, which would also show the object of that name."""
    if not remote.is_folder:
        try:
            await client.list_page(remote.bucket, remote.key, limit=1)
        except AccessDeniedError:
            return remote.folder_prefix
    return remote.key


async def _report_absence(_: Progress) -> None:
    raise CommandError("there is no such version.")
