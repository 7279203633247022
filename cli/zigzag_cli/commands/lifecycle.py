"""`zigzag lifecycle`."""

from collections.abc import Iterator
from datetime import datetime
from typing import Annotated

import typer

from zigzag_cli.commands.buckets import BucketArgument
from zigzag_cli.store_access.connection import DirOption, JsonOption, connect
from zigzag_cli.store_access.remote_paths import Remote
from zigzag_cli.terminal.messages import CommandError, counted, format_size
from zigzag_cli.terminal.output import json_array, print_table
from zigzag_cli.terminal.typed_sizes import parse_size
from zigzag_client import LifecycleRule

app = typer.Typer(help="Have old objects, versions and uploads deleted by rule.", no_args_is_help=True)


@app.command()
def ls(bucket: BucketArgument, as_json: JsonOption = False, directory: DirOption = None) -> None:
    """List a bucket's rules."""
    with connect(directory) as client:
        rules = client.lifecycle(bucket.removesuffix("/"))
    if as_json:
        with json_array() as append:
            for rule in rules:
                append(rule)
    elif rules:
        _print_rules(rules)


@app.command()
def add(
    path: Annotated[str, typer.Argument(help="bucket, or bucket/prefix for the keys that begin with the prefix.")],
    expire_days: Annotated[int | None, typer.Option(help="Delete objects of this age.")] = None,
    expire_date: Annotated[
        datetime | None, typer.Option(formats=["%Y-%m-%d"], help="Delete objects from this day on, in UTC.")
    ] = None,
    noncurrent_days: Annotated[
        int | None, typer.Option(help="Remove versions this long after they were replaced.")
    ] = None,
    keep: Annotated[int | None, typer.Option(help="Spare this many of each object's noncurrent versions.")] = None,
    markers: Annotated[bool, typer.Option("--markers", help="Remove the delete markers that hide no version.")] = False,
    upload_days: Annotated[int | None, typer.Option(help="Abort multipart uploads this long after they began.")] = None,
    tag: Annotated[
        list[str] | None, typer.Option(help="Only objects with this tag, as name=value. Repeatable.")
    ] = None,
    larger_than: Annotated[str | None, typer.Option(help="Only objects over this size, such as 10MB.")] = None,
    smaller_than: Annotated[str | None, typer.Option(help="Only objects under this size.")] = None,
    rule_id: Annotated[str, typer.Option("--id", help="A name for the rule.", show_default=False)] = "",
    directory: DirOption = None,
) -> None:
    """Add a rule."""
    remote = Remote.parse(path)
    rule = LifecycleRule(
        id=rule_id,
        prefix=remote.key,
        tags=_parse_tags(tag or []),
        larger_than_bytes=_parse_size("--larger-than", larger_than),
        smaller_than_bytes=_parse_size("--smaller-than", smaller_than),
        expire_days=expire_days,
        expire_date=expire_date.date() if expire_date else None,
        remove_markers=markers,
        noncurrent_days=noncurrent_days,
        noncurrent_kept=keep,
        upload_days=upload_days,
    )
    with connect(directory) as client:
        _print_rules(client.set_lifecycle(remote.bucket, [*client.lifecycle(remote.bucket), rule])[-1:])


@app.command()
def rm(
    bucket: BucketArgument,
    rule_id: Annotated[str, typer.Argument(help="The rule's id.", metavar="ID")],
    directory: DirOption = None,
) -> None:
    """Remove a rule."""
    name = bucket.removesuffix("/")
    with connect(directory) as client:
        rules = client.lifecycle(name)
        if all(rule.id != rule_id for rule in rules):
            raise CommandError(f"'{name}' has no rule '{rule_id}'.")
        client.set_lifecycle(name, [rule for rule in rules if rule.id != rule_id])


def _parse_tags(texts: list[str]) -> dict[str, str]:
    tags = {name: value for name, equals, value in (text.partition("=") for text in texts) if equals}
    if len(tags) < len(texts):
        raise CommandError("--tag takes name=value, and each name once.")
    return tags


def _parse_size(option: str, text: str | None) -> int | None:
    size = None if text is None else parse_size(text)
    if text is not None and size is None:
        raise CommandError(f"{option}: '{text}' isn't a size. Write it as 500, 10MB or 1.5GiB.")
    return size


def _print_rules(rules: list[LifecycleRule]) -> None:
    rows = [(rule.id, ", ".join(_conditions(rule)) or "everything", "; ".join(_actions(rule))) for rule in rules]
    print_table([("ID", "FOR", "DOES"), *rows], "<<<")


def _conditions(rule: LifecycleRule) -> Iterator[str]:
    if rule.prefix:
        yield f"{rule.prefix}*"
    yield from (f"{name}={value}" for name, value in rule.tags.items())
    if rule.larger_than_bytes is not None:
        yield f"over {format_size(rule.larger_than_bytes)}"
    if rule.smaller_than_bytes is not None:
        yield f"under {format_size(rule.smaller_than_bytes)}"


def _actions(rule: LifecycleRule) -> Iterator[str]:
    if not rule.enabled:
        yield "(disabled)"
    if rule.expire_days:
        yield f"deletes objects after {counted(rule.expire_days, 'day')}"
    if rule.expire_date:
        yield f"deletes objects from {rule.expire_date}"
    if rule.noncurrent_days or rule.noncurrent_kept:
        age = f" after {counted(rule.noncurrent_days, 'day')}" if rule.noncurrent_days else ""
        yield f"removes noncurrent versions{age}" + (
            f", but keeps {rule.noncurrent_kept}" if rule.noncurrent_kept else ""
        )
    if rule.remove_markers:
        yield "removes lone delete markers"
    if rule.upload_days:
        yield f"aborts uploads after {counted(rule.upload_days, 'day')}"
