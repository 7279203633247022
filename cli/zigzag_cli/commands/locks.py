"""`zigzag lock`."""

from datetime import UTC, datetime, timedelta
from enum import StrEnum
from typing import Annotated

import typer

from zigzag_cli.commands.buckets import BucketArgument, Switch
from zigzag_cli.store_access.connection import BypassOption, DirOption, VersionOption, connect
from zigzag_cli.store_access.remote_paths import Remote
from zigzag_cli.terminal.messages import CommandError, counted
from zigzag_cli.terminal.output import format_time
from zigzag_cli.terminal.typed_times import parse_time
from zigzag_client import Bucket, DefaultRetention, ObjectInfo, Retention

app = typer.Typer(help="Keep versions from being deleted, even with a stolen key.", no_args_is_help=True)


class Mode(StrEnum):
    GOVERNANCE = "governance"
    COMPLIANCE = "compliance"
    NONE = "none"


_MODE_HELP = "An admin key can bypass `governance`. No key can bypass `compliance`, or shorten it."
ModeArgument = Annotated[Mode, typer.Argument(help=_MODE_HELP)]
ObjectArgument = Annotated[str, typer.Argument(help="bucket/key")]
DaysOption = Annotated[int | None, typer.Option(min=1, max=36_525, help="For this many days.", show_default=False)]


@app.command()
def enable(bucket: BucketArgument, directory: DirOption = None) -> None:
    """Give a bucket versioning and object lock. Neither can be turned off again."""
    name = bucket.removesuffix("/")
    with connect(directory) as client:
        found = client.set_versioning(name, True)
        _print_bucket(found if found.object_lock else client.set_object_lock(name))


@app.command()
def default(
    bucket: BucketArgument,
    mode: Annotated[Mode | None, typer.Argument(help=f"{_MODE_HELP} Without it, show the setting.")] = None,
    days: DaysOption = None,
    years: Annotated[int | None, typer.Option(min=1, max=100, help="For this many years.", show_default=False)] = None,
    directory: DirOption = None,
) -> None:
    """Set the retention that a bucket's new versions get."""
    name, retains = bucket.removesuffix("/"), mode not in (None, Mode.NONE)
    if (days is not None) + (years is not None) != retains:
        raise CommandError("`governance` and `compliance` take either --days or --years, and `none` takes neither.")
    with connect(directory) as client:
        found = client.bucket(name)
        if mode and not found.object_lock:
            raise CommandError(f"'{name}' has no object lock. Run `zigzag lock enable {name}` first.")
        if mode:
            retention = (
                DefaultRetention.model_validate({"mode": mode.value, "days": days, "years": years}) if retains else None
            )
            found = client.set_object_lock(name, retention)
    _print_bucket(found)


@app.command()
def retain(
    path: ObjectArgument,
    mode: ModeArgument,
    days: DaysOption = None,
    until: Annotated[str | None, typer.Option(help="Until this time, such as 2030-01-31.", show_default=False)] = None,
    version_id: VersionOption = None,
    bypass_governance: BypassOption = False,
    directory: DirOption = None,
) -> None:
    """Keep a version from being deleted for a time."""
    remote, retention = Remote.parse_object(path), None
    if (days is not None) + (until is not None) != (mode is not Mode.NONE):
        raise CommandError("`governance` and `compliance` take either --days or --until, and `none` takes neither.")
    if mode is not Mode.NONE:
        end = datetime.now(UTC) + timedelta(days=days) if days else parse_time("--until", until or "")
        retention = Retention.model_validate({"mode": mode.value, "until": end})
    with connect(directory) as client:
        _print_version(
            client.set_retention(
                remote.bucket, remote.key, retention, version_id=version_id, bypass_governance=bypass_governance
            )
        )


@app.command()
def hold(
    path: ObjectArgument,
    state: Annotated[Switch, typer.Argument(help="`on`, or with an admin key `off`.", metavar="on|off")],
    version_id: VersionOption = None,
    directory: DirOption = None,
) -> None:
    """Keep a version from being deleted until further notice."""
    remote = Remote.parse_object(path)
    with connect(directory) as client:
        _print_version(client.set_legal_hold(remote.bucket, remote.key, state is Switch.ON, version_id=version_id))


def describe_lock(info: ObjectInfo) -> str:
    retention = [f"{info.retention.mode} until {format_time(info.retention.until)}"] if info.retention else []
    return ", ".join(retention + ["legal hold"] * info.legal_hold)


def _print_version(info: ObjectInfo) -> None:
    print(f"Version {info.version_id}: {describe_lock(info) or 'not locked'}.")


def _print_bucket(bucket: Bucket) -> None:
    if not bucket.object_lock:
        print("Object lock is off.")
    elif given := bucket.default_retention:
        period = counted(given.days, "day") if given.days else counted(given.years or 0, "year")
        print(f"Object lock is on. New versions are kept for {period}, in {given.mode} mode.")
    else:
        print("Object lock is on. New versions get no retention by default.")
