"""The routes of access keys, and of the master key."""

from dataclasses import asdict
from datetime import MAXYEAR, datetime

from fastapi import FastAPI, Response

from zigzag_client.models import KeyInfo, KeyList, KeyRequest, MasterKeyRotation, MasterKeyStatus, NewKey
from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.catalog.namespace.access_keys import Grant, KeyRecord
from zigzag_coordinator.frontends.backend import Backend
from zigzag_coordinator.frontends.native.conversions import moment


def add_routes(api: FastAPI, backend: Backend) -> None:
    keyring = backend.keyring

    @api.get("/v1/keys", tags=["keys"])
    async def list_keys() -> KeyList:
        """Every key, oldest first, without the secrets."""
        return KeyList(keys=list(map(_key_info, await keyring.every())))

    @api.post("/v1/keys", tags=["keys"], status_code=201)
    async def create_key(wanted: KeyRequest, response: Response) -> NewKey:
        """Make a key. This reply is the only one that holds its secret."""
        buckets = None if wanted.buckets is None else frozenset(wanted.buckets)
        grant = Grant(wanted.permission, buckets, wanted.prefix, _expiry_of(wanted.expires))
        record, key = await keyring.create(wanted.name, grant)
        response.headers["cache-control"] = "no-store"
        return NewKey(**dict(_key_info(record)), secret_key=key.secret_key)

    @api.delete("/v1/keys/{access_key:text}", tags=["keys"], status_code=204)
    async def revoke_key(access_key: str) -> None:
        """Delete a key. The URLs that it has signed stop working too."""
        with backend.siblings.told():
            await keyring.revoke(access_key)

    @api.get("/v1/master-key", tags=["keys"])
    async def master_key() -> MasterKeyStatus:
        """Which master key encrypted objects need, and whether this coordinator has it. No key is shown."""
        status = await backend.keychain.status()
        return MasterKeyStatus(file=str(backend.keychain.file), **asdict(status))

    @api.post("/v1/master-key/rotate", tags=["keys"])
    async def rotate_master_key(rotation: MasterKeyRotation) -> MasterKeyStatus:
        """Change to a new master key, without rewriting any object. Its file must then be backed up again."""
        await backend.keychain.rotate(rotation.generate, rotation.abandon_lost_key)
        return await master_key()


def _expiry_of(expires: datetime | None) -> float | None:
    if expires and expires.year >= MAXYEAR:  # In UTC, it might be past the last day that can be written.
        raise InvalidArgumentError(f"A key must expire before the year {MAXYEAR}, or never.")
    return expires.timestamp() if expires else None


def _key_info(record: KeyRecord) -> KeyInfo:
    return KeyInfo(
        access_key=record.access_key,
        name=record.name,
        permission=record.grant.permission,
        buckets=None if record.grant.buckets is None else sorted(record.grant.buckets),
        root=record.root,
        created=moment(record.created_at),
        prefix=record.grant.prefix,
        expires=None if record.grant.expires_at is None else moment(record.grant.expires_at),
    )
