"""`zigzag quota`."""

import re
from collections.abc import Callable
from typing import Annotated

import typer

from zigzag_cli.commands.buckets import BucketArgument
from zigzag_cli.store_access.connection import DirOption, JsonOption, connect
from zigzag_cli.terminal.messages import CommandError, format_size
from zigzag_cli.terminal.output import print_json, print_table
from zigzag_cli.terminal.typed_sizes import parse_size
from zigzag_client import QuotaStatus

_OFF = "off"


def quota(
    bucket: BucketArgument,
    size: Annotated[str | None, typer.Option(help="The most that it may hold, such as 10GB; or off.")] = None,
    objects: Annotated[str | None, typer.Option(metavar="N", help="The most objects and versions; or off.")] = None,
    lift: Annotated[bool, typer.Option("--lift", help="Remove both limits.")] = False,
    as_json: JsonOption = False,
    directory: DirOption = None,
) -> None:
    """Show or change how much a bucket may hold. A limit that is left out stays as it is."""
    name, changes = bucket.removesuffix("/"), dict[str, int | None]()
    if size is not None:
        changes["max_bytes"] = _parse_size(size)
    if objects is not None:
        changes["max_objects"] = _parse_count(objects)
    if lift and changes:
        raise typer.BadParameter("--lift doesn't go with --size or --objects.")
    with connect(directory) as client:
        found = client.set_quota(name) if lift else client.quota(name)
        if changes:
            found = client.set_quota(name, **(found.model_dump(include={"max_bytes", "max_objects"}) | changes))
    if as_json:
        print_json(found)
    else:
        _print_quota(found)


def _parse_size(text: str) -> int | None:
    size_bytes = parse_size(text)
    if size_bytes is None and text.lower() != _OFF:
        raise CommandError(f"--size: '{text}' isn't a size. Write it as 500MB, 1.5TiB or off.")
    return size_bytes


def _parse_count(text: str) -> int | None:
    if text.lower() == _OFF:
        return None
    if not re.fullmatch(r"[0-9]{1,20}", text):
        raise CommandError(f"--objects: '{text}' isn't a count. Write it as 10000 or off.")
    return int(text)


def _print_quota(found: QuotaStatus) -> None:
    if found.max_bytes is None and found.max_objects is None:
        print("There is no quota.")
        return
    size = _use(found.used_bytes, found.max_bytes, format_size)
    print_table([("Size", size), ("Objects", _use(found.used_objects, found.max_objects, "{:,}".format))], "<<")
    if found.counting:
        print("The bucket isn't fully counted yet. If the count was cut off, set the quota again.")


def _use(used: int | None, most: int | None, spell: Callable[[int], str]) -> str:
    return spell(used or 0) + (", with no limit" if most is None else f" of {spell(most)}")
