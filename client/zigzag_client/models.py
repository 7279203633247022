"""The bodies and header names of the native API, shared by the SDK and the coordinator.

Unknown fields are ignored, so an older SDK can read a newer coordinator's replies.
"""

from datetime import date, datetime
from typing import Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

CHECKSUM_HEADER = "x-zigzag-crc64nvme"
METADATA_HEADER_PREFIX = "x-zigzag-meta-"
REQUEST_ID_HEADER = "x-request-id"
VERSION_HEADER = "x-zigzag-version-id"
RETENTION_HEADER = "x-zigzag-retention"  # The mode, a space, and its end in ISO 8601.
LEGAL_HOLD_HEADER = "x-zigzag-legal-hold"
ENCRYPTION_HEADER = "x-zigzag-encryption"  # An `Encryption`. A PUT may ask for `master-key`.

Health = Literal["healthy", "degraded", "critical", "unavailable"]
Permission = Literal["read", "write", "admin"]
NodeState = Literal["up", "suspect", "dead"]
LockMode = Literal["governance", "compliance"]
Encryption = Literal["master-key", "customer-key"]


class _Model(BaseModel):
    model_config = ConfigDict(frozen=True)


class ErrorBody(_Model):
    code: str = Field(description="Stable name of the kind of failure, such as `NoSuchKey`.")
    message: str


class Retention(_Model):
    """Until it ends, the version can't be deleted. An admin key can bypass governance, and nothing compliance."""

    mode: LockMode
    until: AwareDatetime


class DefaultRetention(_Model):
    """What a bucket's new versions get. It has days or years."""

    mode: LockMode
    days: int | None = None
    years: int | None = None


class Bucket(_Model):
    name: str
    created: datetime
    public: bool = Field(default=False, description="Anyone may read and list its objects, without a key.")
    versioning: Literal["off", "enabled", "suspended"] = "off"
    object_lock: bool = False
    default_retention: DefaultRetention | None = None
    encrypted: bool = Field(default=False, description="Every new object is encrypted.")
    has_policy: bool = False
    open: bool = Field(default=False, description="`public`, its policy or its ACL gives the public some access.")


class EncryptionChange(_Model):
    model_config = ConfigDict(extra="forbid")

    enabled: bool = Field(description="Objects that are stored already stay as they are.")


class Quota(_Model):
    """Every version counts, and so do the bytes of unfinished uploads. With neither limit, there is no quota."""

    model_config = ConfigDict(extra="forbid")

    max_bytes: int | None = Field(default=None, ge=0, le=1 << 62, strict=True)
    max_objects: int | None = Field(default=None, ge=0, le=1 << 62, strict=True)


class QuotaStatus(_Model):
    """A bucket without a quota isn't counted, and then all is null."""

    max_bytes: int | None = None
    max_objects: int | None = None
    used_bytes: int | None = None
    used_objects: int | None = None
    counting: bool = Field(default=False, description="The count is under way, or was cut off: set the quota again.")


class MasterKeyStatus(_Model):
    """As the coordinator that answers sees it. Keys are named by their fingerprints."""

    file: str
    in_use: str | None = Field(description="The key that encrypted objects need. Null until one is written.")
    held: list[str] = Field(description="Those in the file, newest first.")
    problem: str | None = Field(description="Why this coordinator can't encrypt and decrypt, if it can't.")


class MasterKeyRotation(_Model):
    model_config = ConfigDict(extra="forbid")

    generate: bool = Field(default=True, description="False takes the key that is first in the file.")
    abandon_lost_key: bool = Field(default=False, description="Go on without the key in use, and what it protects.")


class BucketChange(_Model):
    """What is left out stays as it is."""

    model_config = ConfigDict(extra="forbid")

    public: bool | None = None


class VersioningChange(_Model):
    model_config = ConfigDict(extra="forbid")

    enabled: bool = Field(description="False suspends it. The versions that are there stay.")


class ObjectLockChange(_Model):
    model_config = ConfigDict(extra="forbid")

    default_retention: DefaultRetention | None = None


class LockChange(_Model):
    """What is left out stays as it is."""

    model_config = ConfigDict(extra="forbid")

    retention: Retention | None = Field(default=None, description="Null removes it.")
    legal_hold: bool | None = None
    bypass_governance: bool = Field(default=False, description="Lets an admin key shorten a governance retention.")


class LifecycleRule(_Model):
    """It is for the versions that meet all of its prefix, tags and sizes."""

    model_config = ConfigDict(extra="forbid")  # A misspelt `prefix` must not have a whole bucket expire.

    id: str = Field(default="", description="Made up, if it is left out.")
    enabled: bool = True
    prefix: str = ""
    tags: dict[str, str] = {}
    larger_than_bytes: int | None = None
    smaller_than_bytes: int | None = None
    expire_days: int | None = Field(default=None, description="Delete objects of this age.")
    expire_date: date | None = Field(default=None, description="Delete objects from this day on, in UTC.")
    remove_markers: bool = Field(default=False, description="Remove the delete markers that hide no version.")
    noncurrent_days: int | None = Field(default=None, description="Remove versions this long after they were replaced.")
    noncurrent_kept: int | None = Field(default=None, description="Spare this many of each key's noncurrent versions.")
    upload_days: int | None = Field(default=None, description="Abort multipart uploads this long after they began.")


class Lifecycle(_Model):
    rules: list[LifecycleRule]


class BucketList(_Model):
    buckets: list[Bucket]


class KeyRequest(_Model):
    model_config = ConfigDict(extra="forbid")  # A misspelt `buckets` must not make a key to every bucket.

    name: str = Field(default="", max_length=128, description="A note of what the key is for.")
    permission: Permission = Field(description="`write` includes `read`, and `admin` also manages the cluster.")
    buckets: list[str] | None = Field(default=None, min_length=1, max_length=1000, description="Null for all.")
    prefix: str = Field(default="", description="It is only for the objects whose keys begin with this.")
    expires: AwareDatetime | None = None


class KeyInfo(_Model):
    access_key: str
    name: str
    permission: Permission
    buckets: list[str] | None = Field(description="Null for all.")
    root: bool
    created: datetime
    prefix: str = ""
    expires: datetime | None = None


class NewKey(KeyInfo):
    secret_key: str = Field(repr=False, description="Shown only this once.")


class KeyList(_Model):
    keys: list[KeyInfo]


class Session(_Model):
    token: str = Field(repr=False, description="Send it as `X-Zigzag-Session`, together with the cookie.")
    expires: datetime
    access_key: str
    permission: Permission
    buckets: list[str] | None = Field(description="Null for all.")
    prefix: str = ""


class Link(_Model):
    url: str = Field(repr=False, description="Whoever has it can read the object.")
    expires: datetime


class ObjectInfo(_Model):
    key: str
    size: int
    etag: str = Field(description="Opaque, and without the quotes that it has in headers.")
    crc64nvme: str = Field(description="CRC-64/NVME of the whole object, as 16 hex digits.")
    modified: datetime
    content_type: str
    metadata: dict[str, str]
    version_id: str | None = Field(
        default=None,
        description="Null in a bucket that never had versioning, and for a `null` version in a listing of objects.",
    )
    retention: Retention | None = None
    legal_hold: bool = False
    encryption: Encryption | None = None


class PatchInfo(ObjectInfo):
    """The object after a patch."""

    offset: int = Field(description="Where the new bytes begin.")
    body_crc64nvme: str = Field(description="CRC-64/NVME of the new bytes, as they arrived.")


class ObjectPage(_Model):
    objects: list[ObjectInfo]
    prefixes: list[str]
    next: str | None = Field(description="Pass as `after` to get the next page; null on the last one.")


class VersionInfo(_Model):
    key: str
    version_id: str = Field(description="`null` for one that was written while versioning wasn't enabled.")
    modified: datetime
    latest: bool
    object: ObjectInfo | None = Field(description="Null for a delete marker.")


class VersionPage(_Model):
    versions: list[VersionInfo] = Field(description="By key, and each key's newest first.")
    prefixes: list[str]
    next: str | None = Field(description="Pass as `after` to get the next page; null on the last one.")
    next_version_id: str | None = Field(description="Pass as `after_version_id` with it.")


class RestoreRequest(_Model):
    model_config = ConfigDict(extra="forbid")  # A misspelt `dry_run` must not change anything.

    at: AwareDatetime
    prefix: str = ""
    whole_key: bool = Field(default=False, description="Take the prefix for one object's key.")
    after: str = ""
    dry_run: bool = False


class RestoreChange(_Model):
    key: str
    action: Literal["restore", "delete", "lost"] = Field(
        description="`lost` leaves the key as it is, since its version of that time has been removed."
    )
    version_id: str | None = Field(description="Of the version that is restored.")


class RestorePage(_Model):
    at: datetime = Field(description="The time asked for, or when the bucket got versioning if that is later.")
    changes: list[RestoreChange]
    next: str | None = Field(description="Pass as `after` to go on; null on the last page.")


class ChunkLayout(_Model):
    index: int = Field(description="0 to k-1 hold data, and the others parity.")
    node: str | None = Field(description="The node's name; null while the chunk waits for repair.")
    bytes: int


class ExtentLayout(_Model):
    segment: str
    offset: int = Field(description="Where the extent starts in its segment.")
    length: int
    chunks: list[ChunkLayout]
    parities: int = Field(default=2, description="How many of the chunks, the last ones, hold parity.")


class Layout(_Model):
    extents: list[ExtentLayout]


class NodeStatus(_Model):
    name: str
    url: str
    zone: str
    state: NodeState
    chunks: int
    used_bytes: int
    free_bytes: int
    kernel: str = Field(description="Zigzag's arithmetic there: avx512, avx2, portable or numpy.")
    writable: bool = True
    draining: bool = False
    filling: bool = Field(default=False, description="New or returned, and still being given its share of chunks.")
    maintenance_until: datetime | None = None
    failing: str | None = Field(default=None, description="What is wrong with its disk, if it is emptied for that.")
    stand_in: bool = Field(default=False, description="It took an absent disk's place, and no person has accepted it.")


class NodeChange(_Model):
    """What is left out stays as it is."""

    draining: bool | None = Field(default=None, description="Copy its chunks to other nodes, and give it no new ones.")
    maintenance_s: float | None = Field(
        default=None, ge=0, le=30 * 86400, description="Hold back its repair for this long; 0 ends the maintenance."
    )


class RepairRate(_Model):
    bytes_per_s: int | None = Field(ge=0, le=1 << 50, description="Null or 0 lifts the bound.")


class SegmentCounts(_Model):
    total: int
    degraded: int = Field(description="Readable, but short of chunks.")
    critical: int = Field(default=0, description="Those of the degraded that can lose no more.")
    unavailable: int
    crowded: int = Field(default=0, description="With more chunks in one zone than they can lose.")
    by_margin: dict[int, int] = Field(default={}, description="The readable, by how many more chunks they can lose.")
    by_parities: dict[int, int] = Field(default={}, description="All, by how many parity chunks their code has.")
    estimated: bool = Field(default=False, description="Whether those that are short were counted from a sample.")


class RepairFlow(_Model):
    helper: str
    target: str
    bytes: int = Field(description="What the target has been ordered to fetch from the helper at present.")


class RepairEpisode(_Model):
    """One stretch of repair, which lasts until the queue is empty."""

    started: datetime | None = Field(default=None, description="Null until its first round.")
    finished: datetime | None = None
    chunks_left: int
    chunks_rebuilt: int = 0
    bytes_rebuilt: int = 0
    bytes_downloaded: int = 0
    bytes_reed_solomon: int = 0
    time_left_s: float | None = Field(default=None, description="At the pace so far; null while nothing moves.")
    flows: list[RepairFlow] = Field(default=[], description="Of the batches under way, largest first.")


class RepairCounters(_Model):
    queued: int = Field(description="Segments waiting for repair.")
    chunks_rebuilt: int
    bytes_rebuilt: int
    bytes_downloaded: int = Field(description="Chunk bytes that targets received from helpers, or handed on.")
    bytes_read: int = Field(description="Chunk bytes that helpers read from their disks.")
    bytes_reed_solomon: int = Field(
        default=0, description="What Reed-Solomon would have downloaded: each segment's k times its bytes rebuilt."
    )
    full_decodes: int
    chunks_moved: int = Field(default=0, description="Copied by draining or rebalancing, which is not repair.")
    bytes_moved: int = 0
    rate_bytes_per_s: int | None = Field(default=None, description="The bound on background traffic, if any.")
    episode: RepairEpisode | None = Field(default=None, description="The one under way, or else the last.")


class RowTerm(_Model):
    row: int
    sign: int = Field(description="1 or -1.")


class HelperPlan(_Model):
    index: int
    reads: list[int] = Field(description="The rows of each block that it reads from its disk.")
    sends: list[list[RowTerm]] = Field(description="Each row that it sends, as a sum of rows that it read.")


class RepairPlan(_Model):
    k: int
    parities: int = 2
    lost: int
    rows: int = Field(description="Rows in a block.")
    helpers: list[HelperPlan]


class Event(_Model):
    time: datetime
    kind: str = Field(description="Stable name of the kind of event, such as `node_dead`.")
    node: str | None
    warning: bool
    message: str


class EventList(_Model):
    events: list[Event]


class PassStatus(_Model):
    """A scrub, collection or recode. Requests are numbered: yours is done once `served` reaches your `requested`."""

    requested: int = 0
    served: int = 0
    running: bool = False
    finished: datetime | None = Field(default=None, description="When the last pass ended.")
    counts: dict[str, int] = Field(default={}, description="Of the running pass, or else the last.")


class ChunkProblem(_Model):
    index: int
    node: str | None
    fault: Literal["missing", "damaged", "unreachable"]


class AffectedObject(_Model):
    bucket: str
    key: str


class SegmentProblem(_Model):
    segment: str
    chunks: list[ChunkProblem]
    readable: bool
    miscounted: bool = Field(description="The catalog's count of its live bytes disagrees with its extents.")
    objects: list[AffectedObject]
    crowded_zone: str | None = Field(default=None, description="A zone that holds more chunks than it can lose.")


class FsckPage(_Model):
    segments_checked: int
    problems: list[SegmentProblem]
    next: str | None = Field(description="Pass as `after` to check the next page; null on the last one.")


class ClusterStatus(_Model):
    health: Health
    margin: int | None = Field(default=None, description="How many more nodes can fail; negative if too many have.")
    k: int = Field(description="Data chunks in each new segment.")
    parities: int = Field(default=2, description="Parity chunks in each new segment.")
    kernel: str = Field(description="That code's arithmetic, on the coordinator that answered.")
    coordinators: int = 1
    nodes: list[NodeStatus]
    segments: SegmentCounts
    repair: RepairCounters
    scrub: PassStatus = PassStatus()
    collect: PassStatus = PassStatus()
    recode: PassStatus = PassStatus()
    backup_lag: int | None = Field(
        default=None, description="Transactions that the catalog's backup lacks; null while it has no snapshot."
    )
    catalog_stale: bool = Field(default=False, description="The catalog is an older copy, so writes are refused.")
    notices: list[str] = Field(description="Whatever needs an operator's attention, in plain sentences.")
