"""`zigzag policy`."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from zigzag_cli.commands.buckets import BucketArgument
from zigzag_cli.store_access.connection import DirOption, connect
from zigzag_cli.store_access.remote_paths import Remote
from zigzag_cli.terminal.messages import CommandError, printable
from zigzag_client import Client

app = typer.Typer(help="Say who else may do what in a bucket.", no_args_is_help=True)

_PATTERN_MARKS = "*", "?", "${"


@app.command()
def get(bucket: BucketArgument, directory: DirOption = None) -> None:
    """Print a bucket's policy."""
    name = bucket.removesuffix("/")
    with connect(directory) as client:
        policy = client.policy(name)
    if policy is None:
        raise CommandError(f"'{name}' has no policy.")
    print(json.dumps(policy, indent=2))


@app.command("set")
def replace(
    bucket: BucketArgument,
    file: Annotated[str, typer.Argument(help="A JSON file, or - for standard input.")],
    directory: DirOption = None,
) -> None:
    """Replace a bucket's policy."""
    raw = sys.stdin.buffer.read() if file == "-" else Path(file).read_bytes()
    try:
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        raise CommandError(f"{'Standard input' if file == '-' else file} must be in UTF-8 or UTF-16.") from None
    with connect(directory) as client:
        client.set_policy(bucket.removesuffix("/"), text)


@app.command()
def rm(bucket: BucketArgument, directory: DirOption = None) -> None:
    """Remove a bucket's policy, if it has one."""
    with connect(directory) as client:
        client.set_policy(bucket.removesuffix("/"), None)


@app.command()
def share(
    path: Annotated[str, typer.Argument(help="bucket/prefix. End a folder's prefix with /.")],
    directory: DirOption = None,
) -> None:
    """Let anyone read the objects whose keys begin with a prefix, but not list them."""
    remote = Remote.parse(path)
    with connect(directory) as client:
        _allow(client, "*", "s3:GetObject", remote)
        if not client.bucket(remote.bucket).open:
            raise CommandError("The statement is in the policy, but the bucket's public access block overrides it.")
    print(printable(f"The policy lets anyone read {_objects(remote)}."))


@app.command()
def let_publish(
    bucket: BucketArgument,
    access_key: Annotated[str, typer.Argument(help="As `keys ls` shows it.")],
    directory: DirOption = None,
) -> None:
    """Let a key give a bucket's objects an ACL such as public-read."""
    with connect(directory) as client:
        keys = client.keys()
        if (key := next((each for each in keys if each.access_key == access_key), None)) is None:
            raise CommandError(f"There is no access key '{access_key}'.")
        if key.permission == "read" or bucket.removesuffix("/") not in (key.buckets or [bucket.removesuffix("/")]):
            raise CommandError(f"The key {access_key} may not write to '{bucket}', so it has nothing to publish there.")
        # Past its prefix, a key could publish what it may not read, and then read it.
        remote = Remote(bucket.removesuffix("/"), key.prefix)
        _allow(client, {"AWS": access_key}, "s3:PutObjectAcl", remote)
    print(printable(f"The policy lets {access_key} publish {_objects(remote)}."))


def _allow(client: Client, principal: str | dict[str, str], action: str, remote: Remote) -> None:
    """Add a statement to the bucket's policy, unless it is there."""
    if mark := next((each for each in _PATTERN_MARKS if each in remote.key), None):
        raise CommandError(
            f"The prefix '{remote.key}' has {mark}, which a policy would take for a pattern. A prefix is plain text."
        )
    wanted = {"Effect": "Allow", "Principal": principal, "Action": action, "Resource": f"arn:aws:s3:::{remote}*"}
    policy: dict[str, Any] = client.policy(remote.bucket) or {"Version": "2012-10-17", "Statement": []}
    statements = policy["Statement"] if isinstance(policy["Statement"], list) else [policy["Statement"]]
    if all({name: value for name, value in each.items() if name != "Sid"} != wanted for each in statements):
        client.set_policy(remote.bucket, policy | {"Statement": [*statements, wanted]})


def _objects(remote: Remote) -> str:
    if remote.key:
        return f"the objects in '{remote.bucket}' whose keys begin with '{remote.key}'"
    return f"every object in '{remote.bucket}'"
