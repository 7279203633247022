"""`zigzag mb`, `zigzag rb` and `zigzag public`."""

from enum import StrEnum
from typing import Annotated

import typer

from zigzag_cli.store_access.connection import DirOption, connect
from zigzag_cli.terminal.messages import complain

BucketArgument = Annotated[str, typer.Argument(help="The bucket's name.")]


class Switch(StrEnum):
    ON = "on"
    OFF = "off"


def mb(bucket: BucketArgument, directory: DirOption = None) -> None:
    """Make a bucket, unless it is there already."""
    with connect(directory) as client:
        client.create_bucket(bucket.removesuffix("/"))


def rb(bucket: BucketArgument, directory: DirOption = None) -> None:
    """Remove an empty bucket."""
    with connect(directory) as client:
        client.delete_bucket(bucket.removesuffix("/"))


def public(
    bucket: BucketArgument,
    state: Annotated[Switch, typer.Argument(help="`on` or `off`.", metavar="on|off")],
    directory: DirOption = None,
) -> None:
    """Let anyone read and list a bucket's objects without a key, or stop that."""
    with connect(directory) as client:
        found = client.set_public(bucket.removesuffix("/"), state is Switch.ON)
    if state is Switch.OFF and found.open:
        cause = f"its policy or its ACL. See `zigzag policy get {found.name}`" if found.has_policy else "its ACL"
        complain(f"'{found.name}' is still open to the public, through {cause}.")
