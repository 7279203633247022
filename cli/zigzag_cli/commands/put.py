"""`zigzag put`."""

import asyncio
import io
import mimetypes
import os
import sys
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from zigzag_cli.store_access.batch import DEFAULT_JOBS, Batch, Job, JobsOption
from zigzag_cli.store_access.connection import DirOption, JsonOption, connect, run_connected
from zigzag_cli.store_access.local_files import OnSkip, walk_files
from zigzag_cli.store_access.remote_paths import Remote
from zigzag_cli.terminal.messages import CommandError
from zigzag_cli.terminal.output import json_array
from zigzag_client import (
    AccessDeniedError,
    AsyncClient,
    Client,
    NoSuchBucketError,
    ObjectInfo,
    Progress,
    ProtocolError,
    QuotaExceededError,
    UnavailableError,
    ZigzagError,
)


@dataclass(frozen=True)
class _Upload:
    destination: Remote
    content_type: str | None
    metadata: dict[str, str]
    encrypt: bool
    batch: Batch
    on_stored: Callable[[ObjectInfo], None]

    def standard_input(self, client: Client) -> None:
        # Unbuffered, so that a slow producer's bytes go out as they come and the upload doesn't look stalled.
        with io.FileIO(sys.stdin.fileno(), closefd=False) as source, self.batch.track("-") as progress:
            stored = client.put(
                self.destination.bucket,
                self.destination.key,
                source,
                content_type=self.content_type,
                metadata=self.metadata,
                progress=progress,
                encrypt=self.encrypt,
            )
        self.on_stored(stored)

    async def files(self, sources: list[Path], concurrency: int, may_list: bool, client: AsyncClient) -> None:
        async def put_file(path: Path, key: str, progress: Progress) -> None:
            stored = await client.put_file(
                self.destination.bucket,
                key,
                path,
                content_type=self.content_type or _guess_content_type(path),
                metadata=self.metadata,
                progress=progress,
                encrypt=self.encrypt,
            )
            self.on_stored(stored)

        async def jobs() -> AsyncIterator[Job]:
            loop = asyncio.get_running_loop()
            found = self._files_and_keys(
                sources, lambda name, why: loop.call_soon_threadsafe(self.batch.fail, name, why)
            )
            while named := await asyncio.to_thread(next, found, None):  # A slow folder must not stall the uploads.
                path, key = named
                yield Job(str(path), partial(put_file, path, key))

        fatal: tuple[type[ZigzagError], ...] = (UnavailableError, QuotaExceededError)
        if self.encrypt:  # A coordinator that ignores the request must not get the other files.
            fatal += (ProtocolError,)
        if not may_list:  # Then the key is most likely for another place.
            fatal += (AccessDeniedError,)
        await self.batch.run(jobs(), concurrency, also_fatal=fatal)

    def _files_and_keys(self, sources: list[Path], on_skip: OnSkip) -> Iterator[tuple[Path, str]]:
        prefix, is_alone = self.destination.folder_prefix, len(sources) == 1
        for source in sources:
            if source.is_dir():
                folder = prefix if is_alone else f"{prefix}{_own_name(source)}/"
                for path in walk_files(source, on_skip):
                    yield path, folder + path.relative_to(source).as_posix()
            elif is_alone and not self.destination.is_folder:
                yield source, self.destination.key
            else:
                yield source, prefix + source.name


def put(
    sources: Annotated[list[str], typer.Argument(help="Files, folders, or - for standard input.")],
    destination: Annotated[str, typer.Argument(help="bucket/key, or a folder: bucket or bucket/prefix/.")],
    make_bucket: Annotated[bool, typer.Option("--make-bucket", help="Make the bucket if it isn't there.")] = False,
    content_type: Annotated[str | None, typer.Option(help="By default, guessed from each file's name.")] = None,
    meta: Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help="User metadata; repeatable.")] = None,
    encrypt: Annotated[bool, typer.Option("--encrypt", help="Encrypt it, even if the bucket doesn't.")] = False,
    jobs: JobsOption = DEFAULT_JOBS,
    as_json: JsonOption = False,
    directory: DirOption = None,
) -> None:
    """Store files, folders or standard input."""
    remote, metadata = Remote.parse(destination), _parse_metadata(meta or [])
    _check_sources(sources, remote)
    with connect(directory) as client:
        may_list = _ensure_bucket(client, remote, make_bucket)
        with json_array() if as_json else nullcontext(lambda _: None) as on_stored, Batch("Stored") as batch:
            upload = _Upload(remote, content_type, metadata, encrypt, batch, on_stored)
            if sources == ["-"]:
                upload.standard_input(client)  # On this thread, where Ctrl-C can interrupt the read.
            else:
                run_connected(directory, partial(upload.files, [Path(source) for source in sources], jobs, may_list))
    batch.finish(quiet=as_json)


def _check_sources(sources: list[str], destination: Remote) -> None:
    if "-" in sources:
        if len(sources) > 1 or destination.is_folder:
            raise CommandError("Standard input has no name. Store it alone, and give its whole key: bucket/key.")
        return
    by_name: dict[str, str] = {}
    for source in sources:
        os.stat(source)  # noqa: PTH116 - Path would turn an empty argument into the current folder.
        if (other := by_name.setdefault(_own_name(Path(source)), source)) != source:
            raise CommandError(f"{other} and {source} have the same name, so one would overwrite the other.")


def _ensure_bucket(client: Client, destination: Remote, make: bool) -> bool:
    """Fail before any upload: a refusal that comes later would arrive only after the whole body was sent.

    Says whether the key may list the destination. A policy or a prefix can let it write where it may not.
    """
    bucket = destination.bucket
    if make:
        client.create_bucket(bucket)
    try:
        client.list_page(bucket, destination.key, limit=1)
    except AccessDeniedError:
        return False
    except NoSuchBucketError:
        raise CommandError(f"There is no bucket '{bucket}'. Add --make-bucket to make it.") from None
    return True


def _parse_metadata(pairs: list[str]) -> dict[str, str]:
    metadata = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not equals:
            raise CommandError(f"--meta takes NAME=VALUE, not '{pair}'.")
        metadata[name] = value
    return metadata


def _own_name(path: Path) -> str:
    return path.resolve().name if path.name in ("", "..") else path.name


def _guess_content_type(path: Path) -> str | None:
    content_type, compression = mimetypes.guess_type(path.absolute())
    return None if compression else content_type  # The guess for `a.html.gz` is about the HTML inside.
