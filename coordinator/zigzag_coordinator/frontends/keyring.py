"""Finds the key that a request names. It is remembered briefly, so a change reaches every coordinator in a second."""

import time

from zigzag_coordinator.catalog import keys
from zigzag_coordinator.catalog.catalog import Catalog
from zigzag_coordinator.catalog.keys import Key, Vault

_REMEMBER_S = 1.0


class Keyring:
    def __init__(self, catalog: Catalog, vault: Vault) -> None:
        self._catalog, self._vault = catalog, vault
        self._known: dict[str, tuple[Key, float]] = {}  # Only keys that exist, so strangers can't fill it.

    async def find(self, access_key: str) -> Key | None:
        key, read_at = self._known.get(access_key, (None, 0.0))
        if key is None or time.monotonic() - read_at > _REMEMBER_S:
            read_at = time.monotonic()
            key = await self._catalog.read(keys.find, self._vault, access_key) if access_key.isprintable() else None
            if key:
                self._known[access_key] = key, read_at
            else:
                self._known.pop(access_key, None)
        return key
