"""The routes of access keys."""

from fastapi import FastAPI, Response

from zigzag_client.models import KeyInfo, KeyList, KeyRequest, NewKey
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
        grant = Grant(wanted.permission, None if wanted.buckets is None else frozenset(wanted.buckets))
        record, key = await keyring.create(wanted.name, grant)
        response.headers["cache-control"] = "no-store"
        return NewKey(**dict(_key_info(record)), secret_key=key.secret_key)

    @api.delete("/v1/keys/{access_key:text}", tags=["keys"], status_code=204)
    async def revoke_key(access_key: str) -> None:
        """Delete a key. The URLs that it has signed stop working too."""
        with backend.siblings.told():
            await keyring.revoke(access_key)


def _key_info(record: KeyRecord) -> KeyInfo:
    return KeyInfo(
        access_key=record.access_key,
        name=record.name,
        permission=record.grant.permission,
        buckets=None if record.grant.buckets is None else sorted(record.grant.buckets),
        root=record.root,
        created=moment(record.created_at),
    )
