"""`zigzag encryption` and `zigzag master-key`."""

from contextlib import suppress
from typing import Annotated

import typer

from zigzag_cli.commands.buckets import BucketArgument, Switch
from zigzag_cli.store_access.connection import DirOption, JsonOption, connect
from zigzag_cli.terminal.messages import CommandError, warn_loudly
from zigzag_cli.terminal.output import print_json, print_table
from zigzag_client import Client, OutcomeUnknownError, ZigzagError

master_key = typer.Typer(help="Look after the key that protects encrypted objects.", no_args_is_help=True)


def encryption(
    bucket: BucketArgument,
    state: Annotated[
        Switch | None, typer.Argument(help="`on` or `off`. Without it, show the state.", metavar="[on|off]")
    ] = None,
    directory: DirOption = None,
) -> None:
    """Encrypt every new object of a bucket, or stop that. Those that are stored stay as they are."""
    name = bucket.removesuffix("/")
    with connect(directory) as client:
        found = client.bucket(name) if state is None else client.set_encryption(name, state is Switch.ON)
        stored = "" if state is None else " Objects that are stored already stay as they are."
        print(f"Encryption is {'on' if found.encrypted else 'off'}.{stored}")
        if state is Switch.ON:
            warn_loudly(
                f"BACK UP THE MASTER KEY. {_whereabouts(client)}",
                "Without that file, no encrypted object can ever be read. The catalog's backup doesn't hold it.",
            )


@master_key.command()
def status(as_json: JsonOption = False, directory: DirOption = None) -> None:
    """Show which master key is in use, and fail if the coordinator lacks it."""
    with connect(directory) as client:
        found = client.master_key()
    if as_json:
        print_json(found)
    else:
        in_use = found.in_use or "none yet, as nothing has been encrypted"
        print_table([("File", found.file), ("In use", in_use), ("In the file", ", ".join(found.held) or "none")], "<<")
    if found.problem:
        raise CommandError(found.problem)


@master_key.command()
def rotate(
    keep_file: Annotated[
        bool, typer.Option("--keep-file", help="Generate none, and change to the key that is first in the file.")
    ] = False,
    abandon_lost_key: Annotated[
        bool,
        typer.Option("--abandon-lost-key", help="Go on without the key in use. What it protects stays unreadable."),
    ] = False,
    directory: DirOption = None,
) -> None:
    """Change to a new master key. No object is rewritten."""
    with connect(directory) as client:
        try:
            found = client.rotate_master_key(generate=not keep_file, abandon_lost_key=abandon_lost_key)
        except OutcomeUnknownError as error:
            raise CommandError(
                f"{error} See `zigzag master-key status`: if the key has changed, back its file up again."
            ) from error
    print(f"The master key is now {found.in_use}.")
    warn_loudly(
        f"BACK UP THE MASTER KEY AGAIN. It is in {found.file}, on the coordinator that answered.",
        "Copy that file to every other coordinator now. A copy that lacks this key opens no encrypted object.",
    )


def _whereabouts(client: Client) -> str:
    with suppress(ZigzagError):  # Only an admin key may ask, and the warning matters more than the path.
        return f"It is in {client.master_key().file}, on the coordinator."
    return "With an admin key, `zigzag master-key status` names its file."
