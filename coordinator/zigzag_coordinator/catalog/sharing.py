"""Whom a bucket or an object is shared with, beyond the keys that are granted it. All are stored as JSON."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

AclRight = Literal["READ", "WRITE", "READ_ACP", "WRITE_ACP", "FULL_CONTROL"]
Ownership = Literal["BucketOwnerEnforced", "BucketOwnerPreferred", "ObjectWriter"]

# No access key has a slash, so none can be taken for one of these.
OWNER, ANYONE, ANY_KEY = "/owner", "/anyone", "/any-key"


class AclEntry(NamedTuple):
    grantee: str  # One of the three above, or an access key.
    right: AclRight


Acl = tuple[AclEntry, ...]

PRIVATE: Acl = (AclEntry(OWNER, "FULL_CONTROL"),)


def is_shared(acl: Acl) -> bool:
    return any(entry.grantee != OWNER for entry in acl)


def is_public(acl: Acl) -> bool:
    return any(entry.grantee in (ANYONE, ANY_KEY) for entry in acl)


class PublicBlock(NamedTuple):
    """S3's public access block."""

    refuses_acls: bool = False
    ignores_acls: bool = False
    refuses_policy: bool = False
    ignores_policy: bool = False


@dataclass(frozen=True, slots=True)
class Sharing:
    """Of a bucket."""

    policy: str = ""  # As it was sent.
    acl: Acl = PRIVATE
    ownership: Ownership | None = None
    block: PublicBlock | None = None

    @property
    def has_acls(self) -> bool:
        return self.ownership != "BucketOwnerEnforced"

    @property
    def blocked(self) -> PublicBlock:
        return self.block or PublicBlock()
