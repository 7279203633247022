"""`zigzag restore`."""

import sys
from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from typing import Annotated

import typer

from zigzag_cli.store_access.connection import DirOption, connect
from zigzag_cli.store_access.remote_paths import Remote
from zigzag_cli.terminal.messages import CommandError, complain, counted, printable
from zigzag_cli.terminal.output import format_time
from zigzag_cli.terminal.typed_times import parse_time
from zigzag_client import Client, RestorePage


def restore(
    path: Annotated[str, typer.Argument(help="A folder, as bucket or bucket/prefix; or bucket/key.")],
    at: Annotated[str, typer.Option(help="Such as 2026-01-31T12:00:00Z, '2026-01-31 13:00' (local) or '90m ago'.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="List what would change, and change nothing.")] = False,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Don't ask first. Only a terminal is ever asked.")] = False,
    directory: DirOption = None,
) -> None:
    """Put a folder back as it was at a time. That only adds versions, so it can be undone in the same way."""
    remote, moment = Remote.parse(path), parse_time("--at", at)
    with connect(directory) as client:
        if not (dry_run or yes) and sys.stdin.isatty():
            counts = Counter(change.action for page in _pages(client, remote, moment, True) for change in page.changes)
            if counts["restore"] or counts["delete"]:
                typer.confirm(f"This will {_summary(counts['restore'], counts['delete'])}. Go on?", abort=True)
        counts, reached = Counter(), moment
        for page in _pages(client, remote, moment, dry_run):
            reached = page.at
            for change in page.changes:
                counts[change.action] += 1
                if change.action == "lost":
                    complain(f"{remote.bucket}/{change.key}: its version of that time is gone, so it stays as it is.")
                elif dry_run:
                    print(printable(f"{change.action:7}  {change.version_id or '':24}  {change.key}"))
        if not counts and remote.key and not _has_versions(client, remote):
            raise CommandError(f"There is no object or folder '{remote}', and no version of one.")
    if reached > moment:
        complain(f"The bucket has had versions only since {format_time(reached)}, so that is the time used.")
    if dry_run:
        print(f"Would {_summary(counts['restore'], counts['delete'])}.")
    else:
        print(
            f"Restored {counted(counts['restore'], 'object')}, and hid {counts['delete']:,} with no version from then."
        )
    if counts["lost"]:
        raise CommandError(f"{counted(counts['lost'], 'object')} can't be put back.")


def _pages(client: Client, remote: Remote, at: datetime, dry_run: bool) -> Iterator[RestorePage]:
    if not remote.is_folder:
        yield client.restore_page(remote.bucket, remote.key, at=at, whole_key=True, dry_run=dry_run)
    after: str | None = ""
    while after is not None:
        yield (page := client.restore_page(remote.bucket, remote.folder_prefix, at=at, after=after, dry_run=dry_run))
        after = page.next


def _has_versions(client: Client, remote: Remote) -> bool:
    inside = client.versions_page(remote.bucket, remote.folder_prefix, limit=1)
    return bool(inside.versions or client.versions_page(remote.bucket, key=remote.key, limit=1).versions)


def _summary(restored: int, hidden: int) -> str:
    return f"restore {counted(restored, 'object')}, and hide {hidden:,} with no version from then"
