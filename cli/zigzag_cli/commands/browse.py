"""`zigzag ls` and `zigzag stat`."""

from collections.abc import Iterable
from typing import Annotated

import typer

from zigzag_cli.commands.locks import describe_lock
from zigzag_cli.store_access.connection import DirOption, JsonOption, VersionOption, connect
from zigzag_cli.store_access.remote_paths import Remote
from zigzag_cli.terminal.messages import CommandError, format_size, printable
from zigzag_cli.terminal.output import format_time, json_array, print_json, print_table
from zigzag_client import Bucket, Layout, NoSuchBucketError, NoSuchKeyError, NoSuchVersionError, ObjectInfo, Prefix

_ENCRYPTION = {"master-key": "with the master key", "customer-key": "with a client's own key, so only S3 can read it"}


class _ObjectWithLayout(ObjectInfo):
    layout: Layout


def ls(
    path: Annotated[str | None, typer.Argument(help="bucket or bucket/prefix. Without it, list the buckets.")] = None,
    recursive: Annotated[bool, typer.Option("--recursive", "-r", help="List every key, not folders.")] = False,
    as_json: JsonOption = False,
    directory: DirOption = None,
) -> None:
    """List buckets, or the objects whose keys begin with a prefix."""
    with connect(directory) as client:
        entries: Iterable[Bucket | ObjectInfo | Prefix]
        if path is None:
            entries = client.buckets()
        else:
            remote = Remote.parse(path)
            entries = client.list(remote.bucket, remote.key, delimiter=None if recursive else "/")
        if as_json:
            with json_array() as append:
                for entry in entries:
                    append({"prefix": entry.key} if isinstance(entry, Prefix) else entry)
        else:
            for entry in entries:
                print(printable(_line(entry)))


def _line(entry: Bucket | ObjectInfo | Prefix) -> str:
    if isinstance(entry, Bucket):
        marks = ["public"] if entry.public else ["open"] if entry.open else []
        marks += ["encrypted"] if entry.encrypted else []
        return f"{format_time(entry.created)}  {entry.name}" + (f"  ({', '.join(marks)})" if marks else "")
    if isinstance(entry, Prefix):
        return f"{'':19}  {'folder':>10}  {entry.key}"
    return f"{format_time(entry.modified)}  {format_size(entry.size):>10}  {entry.key}"


def stat(
    path: Annotated[str, typer.Argument(help="bucket/key")],
    show_layout: Annotated[bool, typer.Option("--layout", help="Also show which nodes hold its chunks.")] = False,
    version_id: VersionOption = None,
    as_json: JsonOption = False,
    directory: DirOption = None,
) -> None:
    """Describe an object."""
    remote = Remote.parse_object(path)
    with connect(directory) as client:
        try:
            info = client.stat(remote.bucket, remote.key, version_id=version_id)
        except NoSuchKeyError:
            raise CommandError(f"There is no object '{remote}'.") from None
        except NoSuchVersionError:
            raise CommandError(f"'{remote}' has no version {version_id}, or that is a delete marker.") from None
        except NoSuchBucketError:
            raise CommandError(f"There is no bucket '{remote.bucket}'.") from None
        layout = client.layout(remote.bucket, remote.key, version_id=version_id) if show_layout else None
    if as_json:
        print_json(info if layout is None else _ObjectWithLayout(**dict(info), layout=layout))
        return
    _print_object(info)
    if layout is not None:
        _print_layout(layout)


def _print_object(info: ObjectInfo) -> None:
    rows = [
        ("Key", info.key),
        ("Size", f"{format_size(info.size)} ({info.size:,} bytes)"),
        ("Modified", format_time(info.modified)),
        ("Content type", info.content_type),
        ("ETag", info.etag),
        ("CRC-64/NVME", info.crc64nvme),
        *((name, value) for name, value in [("Version", info.version_id), ("Lock", describe_lock(info))] if value),
        *([("Encrypted", _ENCRYPTION[info.encryption])] if info.encryption else []),
        *(("Metadata", f"{name}={value}") for name, value in sorted(info.metadata.items())),
    ]
    print_table(rows, "<<")


def _print_layout(layout: Layout) -> None:
    rows = [("SEGMENT", "OFFSET", "LENGTH", "CODE", "NODES (DATA, THEN PARITY)")]
    for extent in layout.extents:
        nodes = " ".join(chunk.node or "(lost)" for chunk in extent.chunks)
        code = f"{len(extent.chunks) - extent.parities}+{extent.parities}"
        rows.append((extent.segment, f"{extent.offset:,}", f"{extent.length:,}", code, nodes))
    print()
    print_table(rows, "<>><<")
