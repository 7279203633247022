"""Access keys. A secret key is stored sealed with the cluster's secret, so a copy of the catalog gives none away."""

import os
import re
import secrets
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from sqlalchemy import Connection, select

from zigzag_common.errors import ConflictError, StartupError
from zigzag_common.protocol.signing import derive_key
from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.schema import keys
from zigzag_coordinator.errors import NoSuchAccessKeyError

Permission = Literal["read", "write", "admin"]  # Each includes those before it.

_NONCE_BYTES = 12
# The root key is looked up before the catalog is migrated.
_FIRST_COLUMNS = keys.c.access_key, keys.c.sealed_secret, keys.c.permission, keys.c.buckets
_ISSUED = re.compile(r"ZZ[0-9A-F]{18}")  # As `generate` makes them. A revoked key leaves no row to know it by.


@dataclass(frozen=True, slots=True)
class Grant:
    permission: Permission
    buckets: frozenset[str] | None = None  # None for every bucket.
    prefix: str = ""  # With which the keys of its objects must begin.
    expires_at: float | None = None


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
    row = connection.execute(select(*_FIRST_COLUMNS).where(keys.c.root)).first()
    return _key_from(row, vault) if row else None


def every(connection: Connection) -> list[KeyRecord]:
    rows = connection.execute(select(keys).order_by(keys.c.created_at, keys.c.access_key))
    return [KeyRecord(row.access_key, row.name, _grant_from(row), row.root, row.created_at) for row in rows]


def create(tx: Transaction, vault: Vault, key: Key, name: str, root: bool = False) -> KeyRecord:
    buckets = None if key.grant.buckets is None else " ".join(sorted(key.grant.buckets))
    row = {"access_key": key.access_key, "sealed_secret": vault.seal(key), "root": root, "name": name}
    if key.grant.prefix or key.grant.expires_at is not None:
        tx.require_upgraded()
    row |= {"prefix": key.grant.prefix.encode() or None, "expires_at": key.grant.expires_at}
    tx.insert(keys, row | {"permission": key.grant.permission, "buckets": buckets, "created_at": tx.now})
    return KeyRecord(key.access_key, name, key.grant, root, tx.now)


def revoke(tx: Transaction, access_key: str) -> None:
    tx.lock(f"access key {access_key}")
    query = select(keys.c.root).where(keys.c.access_key == access_key)
    if "\0" in access_key or (is_root := tx.connection.scalar(query)) is None:
        raise NoSuchAccessKeyError(access_key)
    if is_root:
        raise ConflictError("The root key can't be revoked. Replace it with --access-key and --secret-key.")
    tx.delete(keys, access_key=access_key)


def next_root(connection: Connection, vault: Vault, access_key: str | None, secret_key: str | None) -> Key:
    """The root key that these halves make. One that isn't given stays as it was, or is generated.

    Clients take their keys from the same variables as a coordinator does, so a client's key is refused.
    """
    old = root(connection, vault)
    fallback = old or replace(generate(Grant("admin")), access_key=f"ZZROOT{secrets.token_hex(7).upper()}")
    new = Key(access_key or fallback.access_key, secret_key or fallback.secret_key, fallback.grant)
    if old is None or new == old:
        return new
    advice = "so it can't become the root key. Unset ZIGZAG_ACCESS_KEY and ZIGZAG_SECRET_KEY, or give a new pair."
    for row in connection.execute(select(*_FIRST_COLUMNS).where(~keys.c.root)).all():
        if row.access_key == new.access_key:
            raise StartupError(f"--access-key {row.access_key} is an existing {row.permission} key, {advice}")
        if _key_from(row, vault).secret_key == new.secret_key:
            raise StartupError(f"--secret-key belongs to the existing {row.permission} key {row.access_key}, {advice}")
    if new.access_key != old.access_key and _ISSUED.fullmatch(new.access_key):
        raise StartupError(f"--access-key {new.access_key} has been revoked, or is another cluster's, {advice}")
    return new


def ensure_root(
    tx: Transaction, vault: Vault, access_key: str | None, secret_key: str | None
) -> tuple[Key | None, Key]:
    """Set the root key to `next_root`. Returns the old one and the new."""
    old, new = root(tx.connection, vault), next_root(tx.connection, vault, access_key, secret_key)
    if new != old:
        tx.delete(keys, root=True)
        create(tx, vault, new, "root", root=True)
    return old, new


def _key_from(row: Any, vault: Vault) -> Key:
    return Key(row.access_key, vault.unseal(row.access_key, row.sealed_secret), _grant_from(row))


def _grant_from(row: Any) -> Grant:
    buckets = None if row.buckets is None else frozenset(row.buckets.split())
    if "prefix" not in row._fields:
        return Grant(row.permission, buckets)
    return Grant(row.permission, buckets, (row.prefix or b"").decode(), row.expires_at)
