"""Access keys. A secret key is stored sealed with the cluster's secret, so a copy of the catalog gives none away."""

import os
import secrets
from dataclasses import dataclass, field
from typing import Any, Literal

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from sqlalchemy import Connection, select

from zigzag_coordinator.catalog.schema import keys
from zigzag_coordinator.catalog.transaction import Transaction
from zigzag_coordinator.errors import NoSuchAccessKeyError
from zigzag_node.errors import ConflictError, StartupError
from zigzag_node.protocol.signing import derive_key

Permission = Literal["read", "write", "admin"]  # Each includes those before it.

_NONCE_BYTES = 12


@dataclass(frozen=True, slots=True)
class Grant:
    permission: Permission
    buckets: frozenset[str] | None = None  # None for every bucket.


@dataclass(frozen=True, slots=True)
class Key:
    access_key: str
    secret_key: str = field(repr=False)
    grant: Grant


@dataclass(frozen=True, slots=True)
class KeyRecord:
    """All that is known of a key but its secret."""

    access_key: str
    name: str
    grant: Grant
    root: bool
    created_at: float


class Vault:
    def __init__(self, cluster_secret: str) -> None:
        self._cipher = AESGCM(derive_key(cluster_secret, "key sealing"))

    def seal(self, key: Key) -> bytes:
        nonce = os.urandom(_NONCE_BYTES)
        return nonce + self._cipher.encrypt(nonce, key.secret_key.encode(), key.access_key.encode())

    def unseal(self, access_key: str, sealed: bytes) -> str:
        try:
            secret = self._cipher.decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], access_key.encode())
        except InvalidTag:
            raise StartupError("This isn't the cluster secret that the catalog was made with.") from None
        return secret.decode()


def generate(grant: Grant) -> Key:
    return Key(f"ZZ{secrets.token_hex(9).upper()}", secrets.token_hex(20), grant)


def find(connection: Connection, vault: Vault, access_key: str) -> Key | None:
    row = connection.execute(select(keys).where(keys.c.access_key == access_key)).first()
    return _key_from(row, vault) if row else None


def root(connection: Connection, vault: Vault) -> Key | None:
    row = connection.execute(select(keys).where(keys.c.root)).first()
    return _key_from(row, vault) if row else None


def every(connection: Connection) -> list[KeyRecord]:
    rows = connection.execute(select(keys).order_by(keys.c.created_at, keys.c.access_key))
    return [KeyRecord(row.access_key, row.name, _grant_from(row), row.root, row.created_at) for row in rows]


def create(tx: Transaction, vault: Vault, key: Key, name: str, root: bool = False) -> KeyRecord:
    buckets = None if key.grant.buckets is None else " ".join(sorted(key.grant.buckets))
    row = {"access_key": key.access_key, "sealed_secret": vault.seal(key), "root": root, "name": name}
    tx.insert(keys, row | {"permission": key.grant.permission, "buckets": buckets, "created_at": tx.now})
    return KeyRecord(key.access_key, name, key.grant, root, tx.now)


def revoke(tx: Transaction, access_key: str) -> None:
    query = select(keys.c.root).where(keys.c.access_key == access_key)
    if "\0" in access_key or (is_root := tx.connection.scalar(query)) is None:
        raise NoSuchAccessKeyError(access_key)
    if is_root:
        raise ConflictError("The root key can't be revoked. Replace it with --access-key and --secret-key.")
    tx.delete(keys, access_key=access_key)


def ensure_root(tx: Transaction, vault: Vault, access_key: str | None, secret_key: str | None) -> None:
    """Set the root key. A half that isn't given stays as it was, or is generated."""
    old = root(tx.connection, vault)
    fallback = old or generate(Grant("admin"))
    new = Key(access_key or fallback.access_key, secret_key or fallback.secret_key, fallback.grant)
    if new != old:
        tx.delete(keys, root=True)
        tx.delete(keys, access_key=new.access_key)
        create(tx, vault, new, "root", root=True)


def _key_from(row: Any, vault: Vault) -> Key:
    return Key(row.access_key, vault.unseal(row.access_key, row.sealed_secret), _grant_from(row))


def _grant_from(row: Any) -> Grant:
    return Grant(row.permission, None if row.buckets is None else frozenset(row.buckets.split()))
