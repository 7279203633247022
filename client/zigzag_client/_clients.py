"""The two clients: the same operations on different drivers, plus the `with` and `for` forms of each world."""

import functools
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, overload

import httpx

from zigzag_client._download import AsyncReader, Download
from zigzag_client._drivers import AsyncioDriver, BlockingDriver, run_blocking
from zigzag_client._listing import Prefix
from zigzag_client._operations import Operations
from zigzag_client._pieces import Progress
from zigzag_client._session import Session
from zigzag_client._settings import DEFAULT_RETRIES, DEFAULT_TIMEOUT_S, Settings, StrPath
from zigzag_client.models import ObjectInfo, VersionInfo

P = ParamSpec("P")
T = TypeVar("T")


def _blocking(
    operation: Callable[Concatenate[Operations, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate["Client", P], T]:
    @functools.wraps(operation)
    def method(client: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return run_blocking(operation(client._operations, *args, **kwargs))

    return method


class Reader:
    """An object's bytes as they arrive: iterate over it, or `read` it like a file."""

    def __init__(self, download: Download) -> None:
        self.info = download.info
        """The whole object. Its `crc64nvme` is empty for a range, whose reply carries none."""
        self.length = download.length
        """How many bytes there are to read."""
        self._reader = AsyncReader(download)

    def read(self, size: int = -1, /) -> bytes:
        """`size` bytes, or fewer at the end; all the rest if `size` is negative."""
        return run_blocking(self._reader.read(size))

    def __iter__(self) -> Iterator[bytes]:
        while piece := run_blocking(self._reader._next_piece()):
            yield piece


class Client:
    """A connection to a cluster, which threads may share. Close it, or use it in a `with` block.

    `endpoint` is a coordinator's URL, or several to fail over between. It, the keys and `ca_file` default to
    ZIGZAG_ENDPOINT, ZIGZAG_ACCESS_KEY, ZIGZAG_SECRET_KEY and ZIGZAG_TLS_CA. `timeout` is in seconds, and bounds each
    wait on the network, not a whole transfer.
    """

    def __init__(
        self,
        endpoint: str | Sequence[str] | None = None,
        access_key: str | None = None,
        secret_key: str | None = None,
        *,
        timeout: float = DEFAULT_TIMEOUT_S,
        retries: int = DEFAULT_RETRIES,
        ca_file: StrPath | None = None,
        transport: httpx.BaseTransport | None = None,
    ) -> None:
        settings = Settings.resolve(endpoint, access_key, secret_key, timeout, retries, ca_file)
        self._driver = BlockingDriver(settings, transport)
        self._session = Session(settings, self._driver)
        self._operations = Operations(self._session)

    create_bucket = _blocking(Operations.create_bucket)
    delete_bucket = _blocking(Operations.delete_bucket)
    bucket = _blocking(Operations.bucket)
    buckets = _blocking(Operations.buckets)
    set_public = _blocking(Operations.set_public)
    put = _blocking(Operations.put)
    put_file = _blocking(Operations.put_file)
    patch = _blocking(Operations.patch)
    append = _blocking(Operations.append)
    get = _blocking(Operations.get)
    get_file = _blocking(Operations.get_file)
    stat = _blocking(Operations.stat)
    delete = _blocking(Operations.delete)
    list_page = _blocking(Operations.list_page)
    layout = _blocking(Operations.layout)
    set_versioning = _blocking(Operations.set_versioning)
    versions_page = _blocking(Operations.versions_page)
    undelete = _blocking(Operations.undelete)
    restore = _blocking(Operations.restore)
    restore_page = _blocking(Operations.restore_page)
    set_object_lock = _blocking(Operations.set_object_lock)
    set_retention = _blocking(Operations.set_retention)
    set_legal_hold = _blocking(Operations.set_legal_hold)
    lifecycle = _blocking(Operations.lifecycle)
    set_lifecycle = _blocking(Operations.set_lifecycle)
    policy = _blocking(Operations.policy)
    set_policy = _blocking(Operations.set_policy)
    set_encryption = _blocking(Operations.set_encryption)
    master_key = _blocking(Operations.master_key)
    rotate_master_key = _blocking(Operations.rotate_master_key)
    quota = _blocking(Operations.quota)
    set_quota = _blocking(Operations.set_quota)
    create_key = _blocking(Operations.create_key)
    keys = _blocking(Operations.keys)
    revoke_key = _blocking(Operations.revoke_key)
    cluster = _blocking(Operations.cluster)
    events = _blocking(Operations.events)
    drain_node = _blocking(Operations.drain_node)
    cancel_drain = _blocking(Operations.cancel_drain)
    set_maintenance = _blocking(Operations.set_maintenance)
    accept_node = _blocking(Operations.accept_node)
    remove_node = _blocking(Operations.remove_node)
    set_repair_rate = _blocking(Operations.set_repair_rate)
    scrub = _blocking(Operations.scrub)
    collect = _blocking(Operations.collect)
    recode = _blocking(Operations.recode)
    stop_recode = _blocking(Operations.stop_recode)
    fsck_page = _blocking(Operations.fsck_page)

    @contextmanager
    def stream(
        self,
        bucket: str,
        key: str,
        *,
        offset: int = 0,
        length: int | None = None,
        if_match: str | None = None,
        if_none_match: str | None = None,
        progress: Progress | None = None,
        version_id: str | None = None,
    ) -> Iterator[Reader]:
        """Like `get`, without holding the object in memory."""
        download = Download(self._session, bucket, key, version_id, progress)
        run_blocking(download.open(offset, length, if_match, if_none_match))
        try:
            yield Reader(download)
        finally:
            run_blocking(download.close())

    @overload
    def list(self, bucket: str, prefix: str = "", *, after: str | None = None) -> Iterator[ObjectInfo]: ...

    @overload
    def list(
        self, bucket: str, prefix: str = "", *, delimiter: str | None, after: str | None = None
    ) -> Iterator[ObjectInfo | Prefix]: ...

    def list(
        self, bucket: str, prefix: str = "", *, delimiter: str | None = None, after: str | None = None
    ) -> Iterator[ObjectInfo | Prefix]:
        """The objects whose keys begin with `prefix`, in order, fetched a page at a time."""
        pager = self._operations._pager(bucket, prefix, delimiter, after)
        while pager.has_more:
            yield from run_blocking(pager.next_page())

    def versions(self, bucket: str, prefix: str = "", *, key: str | None = None) -> Iterator[VersionInfo]:
        """The versions and delete markers under `prefix`, or of one `key`: by key, and each key's newest first."""
        pager = self._operations._version_pager(bucket, prefix, key)
        while pager.has_more:
            yield from run_blocking(pager.next_page())

    def close(self) -> None:
        self._driver.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClient(Operations):
    """`Client` for asyncio, with the same arguments and methods. Files are read and written in worker threads."""

    def __init__(
        self,
        endpoint: str | Sequence[str] | None = None,
        access_key: str | None = None,
        secret_key: str | None = None,
        *,
        timeout: float = DEFAULT_TIMEOUT_S,
        retries: int = DEFAULT_RETRIES,
        ca_file: StrPath | None = None,
        transport: httpx.AsyncBaseTransport | None = None,
    ) -> None:
        settings = Settings.resolve(endpoint, access_key, secret_key, timeout, retries, ca_file)
        self._driver = AsyncioDriver(settings, transport)
        super().__init__(Session(settings, self._driver))

    @asynccontextmanager
    async def stream(
        self,
        bucket: str,
        key: str,
        *,
        offset: int = 0,
        length: int | None = None,
        if_match: str | None = None,
        if_none_match: str | None = None,
        progress: Progress | None = None,
        version_id: str | None = None,
    ) -> AsyncIterator[AsyncReader]:
        """Like `get`, without holding the object in memory."""
        download = Download(self._session, bucket, key, version_id, progress)
        await download.open(offset, length, if_match, if_none_match)
        try:
            yield AsyncReader(download)
        finally:
            await download.close()

    @overload
    def list(self, bucket: str, prefix: str = "", *, after: str | None = None) -> AsyncIterator[ObjectInfo]: ...

    @overload
    def list(
        self, bucket: str, prefix: str = "", *, delimiter: str | None, after: str | None = None
    ) -> AsyncIterator[ObjectInfo | Prefix]: ...

    async def list(
        self, bucket: str, prefix: str = "", *, delimiter: str | None = None, after: str | None = None
    ) -> AsyncIterator[ObjectInfo | Prefix]:
        """The objects whose keys begin with `prefix`, in order, fetched a page at a time."""
        pager = self._pager(bucket, prefix, delimiter, after)
        while pager.has_more:
            for entry in await pager.next_page():
                yield entry

    async def versions(self, bucket: str, prefix: str = "", *, key: str | None = None) -> AsyncIterator[VersionInfo]:
        """The versions and delete markers under `prefix`, or of one `key`: by key, and each key's newest first."""
        pager = self._version_pager(bucket, prefix, key)
        while pager.has_more:
            for version in await pager.next_page():
                yield version

    async def aclose(self) -> None:
        await self._driver.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()
