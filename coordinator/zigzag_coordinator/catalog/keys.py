"""Access keys. A secret key is stored sealed with the cluster's secret, so a copy of the catalog gives none away."""

import os
import secrets
from dataclasses import dataclass, field

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from sqlalchemy import Connection, select

from zigzag_coordinator.catalog.schema import keys
from zigzag_coordinator.catalog.transaction import Transaction
from zigzag_node.errors import StartupError
from zigzag_node.protocol.signing import derive_key

_NONCE_BYTES = 12


@dataclass(frozen=True, slots=True)
class Key:
    access_key: str
    secret_key: str = field(repr=False)


class Vault:
    def __init__(self, cluster_secret: str) -> None:
        self._cipher = AESGCM(derive_key(cluster_secret, "key sealing"))

    def seal(self, key: Key) -> bytes:
        nonce = os.urandom(_NONCE_BYTES)
        return nonce + self._cipher.encrypt(nonce, key.secret_key.encode(), key.access_key.encode())

    def unseal(self, access_key: str, sealed: bytes) -> Key:
        try:
            secret = self._cipher.decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], access_key.encode())
        except InvalidTag:
            raise StartupError("This isn't the cluster secret that the catalog was made with.") from None
        return Key(access_key, secret.decode())


def generate() -> Key:
    return Key(f"ZZ{secrets.token_hex(9).upper()}", secrets.token_hex(20))


def find(connection: Connection, vault: Vault, access_key: str) -> Key | None:
    row = connection.execute(select(keys).where(keys.c.access_key == access_key)).first()
    return vault.unseal(row.access_key, row.sealed_secret) if row else None


def root(connection: Connection, vault: Vault) -> Key | None:
    row = connection.execute(select(keys).where(keys.c.root)).first()
    return vault.unseal(row.access_key, row.sealed_secret) if row else None


def ensure_root(tx: Transaction, vault: Vault, access_key: str | None, secret_key: str | None) -> None:
    """Set the root key. A half that isn't given stays as it was, or is generated."""
    old = root(tx.connection, vault)
    fallback = old or generate()
    new = Key(access_key or fallback.access_key, secret_key or fallback.secret_key)
    if new != old:
        tx.delete(keys, root=True)
        tx.delete(keys, access_key=new.access_key)
        row = {"access_key": new.access_key, "sealed_secret": vault.seal(new), "root": True, "created_at": tx.now}
        tx.insert(keys, row)
