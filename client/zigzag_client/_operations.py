"""The SDK's operations, each written once for both clients.

`AsyncClient` inherits them. `Client` runs them on the blocking driver, so they may wait only through the session and
its driver, never on asyncio itself.
"""

from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack
from datetime import datetime
from typing import Literal

from zigzag_client import _wire as wire
from zigzag_client._download import AsyncReader, Download
from zigzag_client._drivers import File
from zigzag_client._errors import NotFoundError, OutcomeUnknownError, ProtocolError, UnavailableError
from zigzag_client._files import AtomicFile
from zigzag_client._listing import Pager
from zigzag_client._pieces import PIECE_SIZE_BYTES, Progress
from zigzag_client._protection import ProtectionOperations
from zigzag_client._security import SecurityOperations
from zigzag_client._session import Call
from zigzag_client._settings import StrPath
from zigzag_client._upload import Source, Upload, from_file, prepare_upload
from zigzag_client.models import (
    ENCRYPTION_HEADER,
    Bucket,
    BucketChange,
    BucketList,
    ClusterStatus,
    Event,
    EventList,
    FsckPage,
    KeyInfo,
    KeyList,
    KeyRequest,
    Layout,
    NewKey,
    NodeChange,
    NodeStatus,
    ObjectInfo,
    ObjectPage,
    PassStatus,
    PatchInfo,
    Permission,
    RepairRate,
)

_PASS_POLL_S = 0.25


class Operations(ProtectionOperations, SecurityOperations):
    async def create_bucket(self, bucket: str) -> Bucket:
        """Make the bucket, unless it is there already."""
        return await self._json(Bucket, Call("PUT", wire.bucket_path(bucket)))

    async def delete_bucket(self, bucket: str) -> None:
        """Delete the bucket, which must be empty."""
        await self._remove(wire.bucket_path(bucket))

    async def bucket(self, bucket: str) -> Bucket:
        """The bucket's settings."""
        return await self._json(Bucket, Call("GET", wire.bucket_path(bucket)))

    async def buckets(self) -> list[Bucket]:
        """Every bucket that the key is for, by name."""
        return (await self._json(BucketList, Call("GET", "/v1/buckets"))).buckets

    async def set_public(self, bucket: str, public: bool) -> Bucket:
        """Let anyone read and list the bucket's objects without a key, or stop that."""
        body = wire.json_body(BucketChange, public=public)
        return await self._json(Bucket, await self._json_call("PATCH", wire.bucket_path(bucket), body))

    async def put(
        self,
        bucket: str,
        key: str,
        data: Source,
        *,
        content_type: str | None = None,
        metadata: Mapping[str, str] | None = None,
        if_match: str | None = None,
        if_none_match: str | None = None,
        progress: Progress | None = None,
        encrypt: bool = False,
    ) -> ObjectInfo:
        """Store bytes, the rest of a binary file, or an iterable of bytes. Returns once it is on stable storage."""
        path = wire.object_path(bucket, key)
        headers = wire.description_headers(content_type, metadata) | wire.condition_headers(if_match, if_none_match)
        headers |= wire.encryption_headers(encrypt)
        return await self._put(key, path, headers, await prepare_upload(self._session.driver, data, progress))

    async def put_file(
        self,
        bucket: str,
        key: str,
        path: StrPath,
        *,
        content_type: str | None = None,
        metadata: Mapping[str, str] | None = None,
        if_match: str | None = None,
        if_none_match: str | None = None,
        progress: Progress | None = None,
        encrypt: bool = False,
    ) -> ObjectInfo:
        """Store the file at `path`."""
        target = wire.object_path(bucket, key)
        headers = wire.description_headers(content_type, metadata) | wire.condition_headers(if_match, if_none_match)
        headers |= wire.encryption_headers(encrypt)
        driver, opened = self._session.driver, AsyncExitStack()

        async def open_file() -> File:
            file = await driver.open(path, "rb")
            opened.push_async_callback(file.close)
            return file

        try:
            file = await driver.uninterrupted(open_file())
            return await self._put(key, target, headers, await from_file(driver, file, progress))
        finally:
            await driver.uninterrupted(opened.aclose())

    async def patch(
        self,
        bucket: str,
        key: str,
        offset: int,
        data: Source,
        *,
        if_match: str | None = None,
        progress: Progress | None = None,
    ) -> PatchInfo:
        """Overwrite the object's bytes from `offset`, atomically. It grows if they run past its end."""
        return await self._patch(bucket, key, offset, data, if_match, progress)

    async def append(
        self, bucket: str, key: str, data: Source, *, if_match: str | None = None, progress: Progress | None = None
    ) -> PatchInfo:
        """Add bytes at the object's end, atomically. If the reply is lost, they are not sent again."""
        return await self._patch(bucket, key, None, data, if_match, progress)

    async def get(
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
    ) -> bytes:
        """The object's bytes, or up to `length` of them from `offset`. A negative offset counts from the end."""
        download = Download(self._session, bucket, key, version_id, progress)
        await download.open(offset, length, if_match, if_none_match)
        try:
            return await AsyncReader(download).read()
        finally:
            await download.close()

    async def get_file(
        self,
        bucket: str,
        key: str,
        path: StrPath,
        *,
        if_match: str | None = None,
        if_none_match: str | None = None,
        progress: Progress | None = None,
        version_id: str | None = None,
    ) -> ObjectInfo:
        """Save the object at `path`, which changes only once the whole object has arrived and is verified."""
        download = Download(self._session, bucket, key, version_id, progress)
        await download.open(0, None, if_match, if_none_match)
        try:
            await self._save(download, AtomicFile(self._session.driver, path))
        finally:
            await download.close()
        return download.info

    async def stat(
        self,
        bucket: str,
        key: str,
        *,
        if_match: str | None = None,
        if_none_match: str | None = None,
        version_id: str | None = None,
    ) -> ObjectInfo:
        """Describe the object, without its bytes."""
        call = Call(
            "HEAD", wire.version_target(bucket, key, version_id), wire.condition_headers(if_match, if_none_match)
        )
        reply, _ = await self._session.fetch(call)
        info, _ = wire.parse_object_headers(key, reply.status, reply.headers)
        return info

    async def delete(
        self,
        bucket: str,
        key: str,
        *,
        if_match: str | None = None,
        if_none_match: str | None = None,
        version_id: str | None = None,
        bypass_governance: bool = False,
    ) -> None:
        """Delete the object, if it is there; with versioning that only hides it. A `version_id` goes for good."""
        target = wire.version_target(bucket, key, version_id, bypass_governance="true" if bypass_governance else None)
        await self._session.fetch(Call("DELETE", target, wire.condition_headers(if_match, if_none_match)))

    async def list_page(
        self,
        bucket: str,
        prefix: str = "",
        *,
        delimiter: str | None = None,
        after: str | None = None,
        limit: int | None = None,
    ) -> ObjectPage:
        """One page of a listing. Pass its `next` as `after` for the following one."""
        query = wire.query(prefix=prefix, delimiter=delimiter, after=after, limit=limit)
        return await self._json(ObjectPage, Call("GET", f"{wire.bucket_path(bucket)}/objects{query}"))

    async def layout(self, bucket: str, key: str, *, version_id: str | None = None) -> Layout:
        """The object's extents, and the node that holds each of their chunks."""
        query = "" if version_id is None else wire.query(version_id=version_id)
        return await self._json(Layout, Call("GET", wire.object_path(bucket, key, "layout") + query))

    async def create_key(
        self,
        permission: Permission,
        *,
        buckets: Sequence[str] | None = None,
        name: str = "",
        prefix: str = "",
        expires: datetime | None = None,
    ) -> NewKey:
        """Make a key, for these buckets or for all. Its secret can't be had again."""
        limits: dict[str, object] = {}  # Only those that are given, since an older coordinator refuses their names.
        if prefix != "":
            limits["prefix"] = prefix
        if expires is not None:
            limits["expires"] = expires
        body = wire.json_body(KeyRequest, permission=permission, buckets=buckets, name=name, **limits)
        return await self._json(NewKey, await self._json_call("POST", "/v1/keys", body))

    async def keys(self) -> list[KeyInfo]:
        """Every key, oldest first, without the secrets."""
        return (await self._json(KeyList, Call("GET", "/v1/keys"))).keys

    async def revoke_key(self, access_key: str) -> None:
        """Delete the key. The URLs that it has signed stop working too."""
        await self._remove(wire.key_path(access_key))

    async def cluster(self) -> ClusterStatus:
        """The cluster's health, nodes and repair counters."""
        return await self._json(ClusterStatus, Call("GET", "/v1/cluster"))

    async def events(self) -> list[Event]:
        """The last things that happened to nodes and chunks, newest first."""
        return (await self._json(EventList, Call("GET", "/v1/cluster/events"))).events

    async def drain_node(self, name: str) -> NodeStatus:
        """Start copying the node's chunks to other nodes. It is done when `cluster` shows it with none."""
        return await self._change_node(name, draining=True)

    async def cancel_drain(self, name: str) -> NodeStatus:
        """Stop draining the node, and give it its share of the chunks back."""
        return await self._change_node(name, draining=False)

    async def set_maintenance(self, name: str, duration_s: float) -> NodeStatus:
        """Hold back the repair of the node's chunks for this long from now. Zero ends the maintenance."""
        return await self._change_node(name, maintenance_s=duration_s)

    async def accept_node(self, name: str) -> None:
        """Say that the folder of a held node, or of a stand-in, is on a real disk. A held node then joins."""
        await self._session.fetch(Call("POST", f"{wire.node_path(name)}/accept"))

    async def remove_node(self, name: str) -> None:
        """Remove a node that is drained, or down. What it still holds is rebuilt."""
        await self._remove(wire.node_path(name))

    async def set_repair_rate(self, bytes_per_s: int | None) -> None:
        """Bound the traffic of repair, draining and rebalancing, in the whole cluster. None or 0 lifts the bound."""
        body = wire.json_body(RepairRate, bytes_per_s=bytes_per_s)
        await self._session.fetch(await self._json_call("PUT", "/v1/cluster/repair-rate", body))

    async def scrub(self, *, wait: bool = True) -> PassStatus:
        """Have every chunk verified on its disk, and the bad ones rebuilt. On a large store that takes hours."""
        return await self._run_pass("scrub", wait)

    async def collect(self, *, wait: bool = True) -> PassStatus:
        """Compact, and free all garbage that is past its grace time."""
        return await self._run_pass("collect", wait)

    async def recode(self, *, wait: bool = True) -> PassStatus:
        """Have every segment rewritten that has another code than new ones get. On a large store that takes days."""
        return await self._run_pass("recode", wait)

    async def stop_recode(self) -> PassStatus:
        """What has been rewritten stays so."""
        return await self._json(PassStatus, Call("DELETE", "/v1/cluster/recode"))

    async def fsck_page(self, *, after: str | None = None, deep: bool = True) -> FsckPage:
        """Check some segments against the disks. Pass the page's `next` as `after` for the following ones."""
        return await self._json(FsckPage, Call("POST", f"/v1/cluster/fsck{wire.query(after=after, deep=int(deep))}"))

    async def _run_pass(self, name: Literal["scrub", "collect", "recode"], wait: bool) -> PassStatus:
        state = await self._json(PassStatus, Call("POST", f"/v1/cluster/{name}"))
        ticket = state.requested
        while wait and state.served < ticket:
            await self._session.driver.sleep(_PASS_POLL_S)
            state = getattr(status := await self.cluster(), name)
            if status.catalog_stale:  # No pass runs on it, so the wait would never end.
                raise UnavailableError("The catalog has gone back to an older copy. Run `zigzag recover`.")
        return state

    async def _remove(self, path: str) -> None:
        try:
            await self._session.fetch(Call("DELETE", path))
        except OutcomeUnknownError as error:
            if not isinstance(error.__cause__, NotFoundError):  # Gone is what was asked for.
                raise

    async def _put(self, key: str, target: str, headers: Mapping[str, str], upload: Upload) -> ObjectInfo:
        with upload:
            stored = await self._json(ObjectInfo, Call("PUT", target, headers, upload))
        if ENCRYPTION_HEADER in headers and stored.encryption is None:
            raise ProtocolError(
                f"{key!r} was stored, but NOT encrypted: the coordinator is too old for that, or a proxy dropped "
                f"{ENCRYPTION_HEADER}. Delete the object if it must not stay so."
            )
        upload.verify(key, stored.crc64nvme, stored.size)
        return stored

    async def _patch(
        self, bucket: str, key: str, offset: int | None, data: Source, if_match: str | None, progress: Progress | None
    ) -> PatchInfo:
        target = wire.object_path(bucket, key) + (
            wire.query(append="true") if offset is None else wire.query(offset=offset)
        )
        headers = wire.condition_headers(if_match, None)
        with await prepare_upload(self._session.driver, data, progress) as upload:
            patched = await self._json(PatchInfo, Call("PATCH", target, headers, upload, repeatable=offset is not None))
        upload.verify(key, patched.body_crc64nvme)
        return patched

    async def _change_node(self, name: str, **change: float) -> NodeStatus:
        body = wire.json_body(NodeChange, **change)
        return await self._json(NodeStatus, await self._json_call("PATCH", wire.node_path(name), body))

    def _pager(self, bucket: str, prefix: str, delimiter: str | None, after: str | None) -> Pager:
        return Pager(lambda after: self.list_page(bucket, prefix, delimiter=delimiter, after=after), after)

    async def _save(self, download: Download, file: AtomicFile) -> None:
        uninterrupted = self._session.driver.uninterrupted
        pieces: list[bytes] = []
        gathered_bytes = 0
        try:
            await uninterrupted(file.open())
            while piece := await download.next_piece():
                pieces.append(piece)
                gathered_bytes += len(piece)
                if gathered_bytes >= PIECE_SIZE_BYTES:  # A trip to a thread costs more than one socket read.
                    await uninterrupted(file.write(pieces))
                    pieces, gathered_bytes = [], 0
            await uninterrupted(file.write(pieces))
            await uninterrupted(file.commit())
        except BaseException:
            await uninterrupted(file.discard())
            raise
