"""`zigzag mb` and `zigzag rb`."""

from typing import Annotated

import typer

from zigzag_cli.connection import DirOption, connect

BucketArgument = Annotated[str, typer.Argument(help="The bucket's name.")]


def mb(bucket: BucketArgument, directory: DirOption = None) -> None:
    """Make a bucket, unless it is there already."""
    with connect(directory) as client:
        client.create_bucket(bucket.removesuffix("/"))


def rb(bucket: BucketArgument, directory: DirOption = None) -> None:
    """Remove an empty bucket."""
    with connect(directory) as client:
        client.delete_bucket(bucket.removesuffix("/"))
