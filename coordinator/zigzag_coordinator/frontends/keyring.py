"""The access keys. One that is found is remembered briefly, so a revocation reaches other coordinators in a second."""

import time

from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.catalog.catalog import Catalog
from zigzag_coordinator.catalog.namespace import access_keys
from zigzag_coordinator.catalog.namespace.access_keys import Grant, Key, KeyRecord, Vault
from zigzag_coordinator.cluster.editor import Editor
from zigzag_coordinator.errors import KeyExpiredError
from zigzag_coordinator.objects.limits import CONTROL, MAX_KEY_BYTES, check_bucket_name

_REMEMBER_S = 1.0


class Keyring:
    def __init__(self, catalog: Catalog, editor: Editor, vault: Vault) -> None:
        self._catalog, self._editor, self._vault = catalog, editor, vault
        self._known: dict[str, tuple[Key, float]] = {}  # Only keys that exist, so strangers can't fill it.

    async def find(self, access_key: str) -> Key | None:
        """Raises for one that has expired."""
        known = self._known  # A revocation replaces it, so a look-up that was under way then is not remembered.
        key, read_at = known.get(access_key, (None, 0.0))
        if key is None or time.monotonic() - read_at > _REMEMBER_S:
            read_at = time.monotonic()
            key = (
                await self._catalog.read(access_keys.find, self._vault, access_key)
                if access_key.isprintable()
                else None
            )
            if key:
                known[access_key] = key, read_at
            else:
                known.pop(access_key, None)
        if key and key.grant.expires_at is not None and key.grant.expires_at <= time.time():
            raise KeyExpiredError(f"The key {access_key} has expired.")
        return key

    async def every(self) -> list[KeyRecord]:
        return await self._catalog.read(access_keys.every)

    async def create(self, name: str, grant: Grant) -> tuple[KeyRecord, Key]:
        if CONTROL.search(name):
            raise InvalidArgumentError("A key's name can't have a control character.")
        if grant.permission == "admin" and (grant.buckets is not None or grant.prefix):
            raise InvalidArgumentError("An admin key can make other keys, so it can't be held to buckets or a prefix.")
        if len(grant.prefix.encode()) > MAX_KEY_BYTES:
            raise InvalidArgumentError(f"A prefix may have {MAX_KEY_BYTES:,} bytes.")
        if grant.expires_at is not None and grant.expires_at <= time.time():
            raise InvalidArgumentError("A key must expire in the future. Is the time's zone right?")
        for bucket in grant.buckets or ():
            check_bucket_name(bucket)
        key = access_keys.generate(grant)
        return await self._editor.edit([], access_keys.create, self._vault, key, name), key

    async def revoke(self, access_key: str) -> None:
        try:
            await self._editor.edit([], access_keys.revoke, access_key)
        finally:  # A write that fails may still have been committed.
            self.forget()

    def forget(self) -> None:
        self._known = {}
