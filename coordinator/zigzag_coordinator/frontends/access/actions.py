"""Everything that a request can do, by the name that policies have for it, and who may do it without one."""

from dataclasses import dataclass, replace
from enum import Enum, auto

from zigzag_coordinator.catalog.namespace.access_keys import Permission
from zigzag_coordinator.catalog.sharing import AclRight


class Target(Enum):
    CLUSTER = auto()
    BUCKET = auto()
    LISTING = auto()  # The keys that begin with a prefix.
    KEY = auto()  # Whatever is stored there, if anything.
    OBJECT = auto()  # One version, whose ACL and tags can count.


@dataclass(frozen=True, slots=True)
class Action:
    name: str
    target: Target
    permission: Permission  # The least that a key needs.
    version_name: str = ""  # If it has another name when it names a version.
    also_denied_as: tuple[str, ...] = ()
    acl: AclRight | None = None  # What allows it: in the object's ACL for an OBJECT, and else in the bucket's.
    is_public: bool = False  # A public bucket lets anyone do it.
    is_past: bool = False  # It shows what was deleted or overwritten, which is no longer public.
    takes_a_grant: bool = False  # A policy can deny it, but not allow it.

    @property
    def is_administrative(self) -> bool:
        """A policy allows it only to keys that it names, or `s3:*` for everyone would let them rewrite the policy."""
        return self.permission == "admin" and self.name not in (PUT_OBJECT_ACL.name, PUT_OBJECT_ACL.version_name)

    @property
    def of_version(self) -> "Action":
        """What is denied for an object is denied for its versions too."""
        if not self.version_name:
            return self
        denied_as = (self.name, *self.also_denied_as)
        return replace(self, name=self.version_name, version_name="", also_denied_as=denied_as, is_past=True)


USE_CLUSTER = Action("see the cluster", Target.CLUSTER, "read")  # Its buckets and metrics.
MANAGE_CLUSTER = Action("manage the cluster", Target.CLUSTER, "admin")

_BUCKET, _LISTING, _KEY, _OBJECT = Target.BUCKET, Target.LISTING, Target.KEY, Target.OBJECT

LIST = Action("s3:ListBucket", _LISTING, "read", acl="READ", is_public=True)
LIST_VERSIONS = replace(LIST, name="s3:ListBucketVersions", also_denied_as=(LIST.name,), is_past=True)
LIST_UPLOADS = Action("s3:ListBucketMultipartUploads", _LISTING, "read", acl="WRITE")
HEAD_BUCKET = replace(LIST, target=_BUCKET)
GET_LOCATION = Action("s3:GetBucketLocation", _BUCKET, "read", acl="READ", is_public=True)
CREATE_BUCKET = Action("s3:CreateBucket", _BUCKET, "write", takes_a_grant=True)
DELETE_BUCKET = Action("s3:DeleteBucket", _BUCKET, "write")


def _setting(name: str, to_change: Permission = "write") -> tuple[Action, Action]:
    return Action(f"s3:Get{name}", _BUCKET, "read"), Action(f"s3:Put{name}", _BUCKET, to_change)


GET_CORS, PUT_CORS = _setting("BucketCORS")
GET_BUCKET_TAGS, PUT_BUCKET_TAGS = _setting("BucketTagging")
GET_VERSIONING, PUT_VERSIONING = _setting("BucketVersioning")
GET_LOCKING, PUT_LOCKING = _setting("BucketObjectLockConfiguration")
GET_LIFECYCLE, PUT_LIFECYCLE = _setting("LifecycleConfiguration")
GET_ENCRYPTION, PUT_ENCRYPTION = _setting("EncryptionConfiguration")
GET_OWNERSHIP, PUT_OWNERSHIP = _setting("BucketOwnershipControls")
GET_BLOCK, PUT_BLOCK = _setting("BucketPublicAccessBlock")
GET_POLICY, PUT_POLICY = _setting("BucketPolicy", "admin")
DELETE_POLICY = replace(PUT_POLICY, name="s3:DeleteBucketPolicy")
GET_POLICY_STATUS = replace(GET_POLICY, name="s3:GetBucketPolicyStatus")
GET_BUCKET_ACL = Action("s3:GetBucketAcl", _BUCKET, "read", acl="READ_ACP")
PUT_BUCKET_ACL = Action("s3:PutBucketAcl", _BUCKET, "write", acl="WRITE_ACP")

# The settings that no bucket has, by their sub-resource.
ABSENT_SETTINGS = {
    "abac": _setting("BucketAbac"),
    "accelerate": _setting("AccelerateConfiguration"),
    "analytics": _setting("AnalyticsConfiguration"),
    "default-storage-class": _setting("BucketDefaultStorageClass"),
    "intelligent-tiering": _setting("IntelligentTieringConfiguration"),
    "inventory": _setting("InventoryConfiguration"),
    "logging": _setting("BucketLogging"),
    "metadataConfiguration": _setting("BucketMetadataTableConfiguration"),
    "metadataTable": _setting("BucketMetadataTableConfiguration"),
    "metrics": _setting("MetricsConfiguration"),
    "notification": _setting("BucketNotification"),
    "replication": _setting("ReplicationConfiguration"),
    "requestPayment": _setting("BucketRequestPayment"),
    "website": _setting("BucketWebsite"),
}

GET_OBJECT = Action("s3:GetObject", _OBJECT, "read", "s3:GetObjectVersion", acl="READ", is_public=True)
GET_ATTRIBUTES = replace(GET_OBJECT, also_denied_as=("s3:GetObjectAttributes", "s3:GetObjectVersionAttributes"))
GET_TAGS = Action("s3:GetObjectTagging", _OBJECT, "read", "s3:GetObjectVersionTagging")
PUT_TAGS = Action("s3:PutObjectTagging", _OBJECT, "write", "s3:PutObjectVersionTagging")
DELETE_TAGS = Action("s3:DeleteObjectTagging", _OBJECT, "write", "s3:DeleteObjectVersionTagging")
GET_OBJECT_ACL = Action("s3:GetObjectAcl", _OBJECT, "read", "s3:GetObjectVersionAcl", acl="READ_ACP")
PUT_OBJECT_ACL = Action("s3:PutObjectAcl", _OBJECT, "write", "s3:PutObjectVersionAcl", acl="WRITE_ACP")

PUT_OBJECT = Action("s3:PutObject", _KEY, "write", acl="WRITE")
DELETE_OBJECT = Action("s3:DeleteObject", _KEY, "write", "s3:DeleteObjectVersion", acl="WRITE")
ABORT_UPLOAD = Action("s3:AbortMultipartUpload", _KEY, "write", acl="WRITE")
LIST_PARTS = Action("s3:ListMultipartUploadParts", _KEY, "read", acl="WRITE")
TAG_NEW_OBJECT = replace(PUT_OBJECT, name=PUT_TAGS.name)
GET_RETENTION, GET_LEGAL_HOLD = (Action(f"s3:GetObject{each}", _KEY, "read") for each in ("Retention", "LegalHold"))
PUT_RETENTION, PUT_LEGAL_HOLD = (Action(f"s3:PutObject{each}", _KEY, "write") for each in ("Retention", "LegalHold"))

# To give others access, or to weaken a safeguard, takes an admin key, or a policy or an ACL that allows it.
SHARE_BUCKET, SHARE_OBJECT, LOOSEN_BLOCK, LOOSEN_OWNERSHIP, STOP_ENCRYPTING, WEAKEN_LOCKING = (
    replace(each, permission="admin")
    for each in (PUT_BUCKET_ACL, PUT_OBJECT_ACL, PUT_BLOCK, PUT_OWNERSHIP, PUT_ENCRYPTION, PUT_LOCKING)
)
SHARE_NEW_OBJECT = replace(PUT_OBJECT, name=PUT_OBJECT_ACL.name, permission="admin")
DELETE_RULED_BUCKET = replace(DELETE_BUCKET, permission="admin")  # Made again, it would have no policy and no quota.
WEAKEN_LOCK = Action("s3:BypassGovernanceRetention", _KEY, "admin")

# Only the native API has these.
INSPECT_BUCKET = Action(GET_LOCATION.name, _BUCKET, "read", takes_a_grant=True)
INSPECT_OBJECT = replace(GET_OBJECT, acl=None, is_public=False, takes_a_grant=True)
RESTORE = Action(LIST_VERSIONS.name, _LISTING, "write", takes_a_grant=True)
MANAGE_BUCKET = replace(PUT_POLICY, takes_a_grant=True)

_OWN = [each for each in list(globals().values()) if isinstance(each, Action) and each.target is not Target.CLUSTER]
EVERY = (*_OWN, *(each.of_version for each in _OWN), *(each for pair in ABSENT_SETTINGS.values() for each in pair))
