"""`zigzag keys`: access keys."""

import json
import shlex
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from zigzag_cli.store_access.connection import DirOption, JsonOption, connect
from zigzag_cli.terminal.messages import CommandError
from zigzag_cli.terminal.options import load, variable
from zigzag_cli.terminal.output import format_time, json_array, print_json, print_table
from zigzag_cli.terminal.typed_times import parse_deadline
from zigzag_client import KeyInfo
from zigzag_client.models import Permission
from zigzag_common.errors import ServiceError
from zigzag_coordinator.settings import CoordinatorSettings

app = typer.Typer(help="Work with access keys.", no_args_is_help=True)


@app.command()
def create(
    name: Annotated[str, typer.Argument(help="A note of what the key is for.", show_default=False)] = "",
    read_only: Annotated[bool, typer.Option("--read-only", help="It may not write or delete.")] = False,
    admin: Annotated[bool, typer.Option("--admin", help="It may also manage the cluster and its keys.")] = False,
    buckets: Annotated[list[str] | None, typer.Option("--bucket", help="Only this bucket. May be repeated.")] = None,
    prefix: Annotated[str | None, typer.Option(help="Only the objects whose keys begin with this.")] = None,
    expires: Annotated[str | None, typer.Option(help="When it stops working: in 30d or 12h, or at a time.")] = None,
    as_json: JsonOption = False,
    directory: DirOption = None,
) -> None:
    """Make a key that reads and writes every bucket, and print it as shell `export` lines, only this once."""
    if admin and (read_only or buckets or prefix):
        raise typer.BadParameter("--admin doesn't go with --read-only, --bucket or --prefix.")
    if prefix == "":  # A script's unset variable must not make a key to everything.
        raise typer.BadParameter("--prefix can't be empty. Leave it out for a key to whole buckets.")
    end = None if expires is None else parse_deadline("--expires", expires)
    permission: Permission = "admin" if admin else "read" if read_only else "write"
    with connect(directory) as client:
        key = client.create_key(permission, buckets=buckets or None, name=name, prefix=prefix or "", expires=end)
    if as_json:
        print_json(key)
    else:
        _print_exports({"access_key": key.access_key, "secret_key": key.secret_key})


@app.command()
def ls(as_json: JsonOption = False, directory: DirOption = None) -> None:
    """List the keys, without their secrets."""
    with connect(directory) as client:
        keys = client.keys()
    if not as_json:
        titles = "ACCESS KEY", "PERMISSION", "BUCKETS", "CREATED", "EXPIRES", "PREFIX", "NAME"
        print_table([titles, *map(_row, keys)], "<<<<<<<")
        return
    with json_array() as append:
        for key in keys:
            append(key)


@app.command()
def revoke(
    access_key: Annotated[str, typer.Argument(help="As `keys ls` shows it.")], directory: DirOption = None
) -> None:
    """Delete a key. The URLs that it has signed stop working too."""
    with connect(directory) as client:
        client.revoke_key(access_key)


@app.command()
def root(
    directory: Annotated[Path | None, typer.Option("--dir", help="The coordinator's folder, or `zigzag up`'s.")] = None,
    database: Annotated[str | None, typer.Option(help="The postgresql:// URL, if the catalog is there.")] = None,
    secret_file: Annotated[Path | None, typer.Option(help="A file that holds the cluster's secret.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Print the root keys as shell `export` lines. Run it where the coordinator runs: it reads the catalog."""
    from zigzag_coordinator.root_key import read_root_key  # Slow to import, and `--help` has no use for it.

    given = {"dir": directory, "database": database, "secret_file": secret_file}
    settings = load(CoordinatorSettings, **{name: value for name, value in given.items() if value is not None})
    try:
        key = read_root_key(_inside_local_cluster(settings))
    except ServiceError as error:
        raise CommandError(str(error)) from error
    halves = {"access_key": key.access_key, "secret_key": key.secret_key}
    if as_json:
        print(json.dumps(halves, indent=2))
    else:
        _print_exports(halves)


def _row(key: KeyInfo) -> tuple[str, ...]:
    buckets, created = ",".join(key.buckets or ["*"]), format_time(key.created)
    return key.access_key, key.permission, buckets, created, _expiry(key), key.prefix or "-", key.name


def _expiry(key: KeyInfo) -> str:
    if key.expires is None:
        return "never"
    return format_time(key.expires) + (" (expired)" if key.expires <= datetime.now(UTC) else "")


def _print_exports(halves: dict[str, str]) -> None:
    for name, value in halves.items():
        print(f"export {variable(name)}={shlex.quote(value)}")


def _inside_local_cluster(settings: CoordinatorSettings) -> CoordinatorSettings:
    """`zigzag up` keeps the catalog one folder down, and the secret beside that folder instead of in it."""
    for folder in settings.dir, settings.dir.parent:
        if (folder / "up.json").exists():
            places = {"dir": folder / "coordinator", "secret_file": settings.secret_file or folder / "secret"}
            return settings.model_copy(update=places)
    return settings
