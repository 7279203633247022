"""What the catalog's functions take and return."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from zigzag_common.geometry import Segment
from zigzag_common.protocol.messages import Address, ChunkRef
from zigzag_common.segment_code import DEFAULT_PARITIES, FIRST_CHUNK_FORMAT, SegmentCode
from zigzag_coordinator.catalog.safeguards import UNLOCKED, UNPROTECTED, Lock, Protection
from zigzag_coordinator.catalog.sharing import PRIVATE, Acl, Sharing

DEFAULT_CONTENT_TYPE = "application/octet-stream"
DEFAULT_STORAGE_CLASS = "STANDARD"
NULL_VERSION = "null"  # The id of a version that was written while versioning wasn't enabled.
OVERLAY_MARK = "."  # In the name of an overlay, it follows the name of the content that it lies over.

# A segment's id is its kind, the id of the run that made it, and its number within that run.
DATA, BACKUP = "d", "b"
RUN_ID_LENGTH = 11


def segment_id(kind: str, run: str, number: int) -> str:
    return f"{kind}{run}{number:012x}"


def origin_of(segment: str) -> tuple[str, int]:
    """The run that made a segment, and its number there."""
    return segment[1 : 1 + RUN_ID_LENGTH], int(segment[1 + RUN_ID_LENGTH :], 16)


class ObjectName(NamedTuple):
    bucket: str
    key: str


class Chunk(NamedTuple):
    node: str | None
    digest: str
    faulty: bool = False
    placed_at: float = 0


@dataclass(frozen=True, slots=True)
class PlacedSegment:
    segment: Segment
    chunks: tuple[Chunk, ...]  # By index.
    garbage: bool = False

    def ref(self, index: int) -> ChunkRef:
        return ChunkRef(self.segment.id, index, self.chunks[index].digest)


@dataclass(frozen=True, slots=True)
class ChunkAt:
    """A chunk, and the node on which it was seen or sought."""

    segment: str
    index: int
    node: str


class Lack(NamedTuple):
    """A sort of segment that is short of chunks."""

    kind: str
    parities: int
    lost: int

    @property
    def margin(self) -> int:
        """How many more it can lose."""
        return self.parities - self.lost


class Extent(NamedTuple):
    segment: str
    start: int
    length: int

    @property
    def end(self) -> int:
        return self.start + self.length


class Use(NamedTuple):
    """An extent, and its place in a content."""

    content: str
    position: int
    extent: Extent

    @property
    def end(self) -> int:
        return self.position + self.extent.length

    def outside(self, start: int, end: int) -> Iterator["Use"]:
        """What is left of it without these positions of its content."""
        yield from self.within(self.position, start)
        yield from self.within(end, self.end)

    def within(self, start: int, end: int) -> Iterator["Use"]:
        """What it has of these positions, if anything."""
        for extent in cut_extents([self.extent], start - self.position, end - self.position):
            yield Use(self.content, max(start, self.position), extent)

    def is_continued_by(self, other: "Use") -> bool:
        in_content = (other.content, other.position) == (self.content, self.end)
        return in_content and other.extent[:2] == (self.extent.segment, self.extent.end)


def cut_extents(extents: Iterable[Extent], start: int, end: int) -> Iterator[Extent]:
    """The extents that hold bytes `start` to `end` of what the given ones hold together."""
    position = 0
    for extent in extents:
        first, last = max(start - position, 0), min(end - position, extent.length)
        if first < last:
            yield Extent(extent.segment, extent.start + first, last - first)
        position += extent.length


def overlapping(uses: Sequence[Use], start: int, end: int) -> slice:
    """Which of one content's uses, in order, have some of these positions."""
    return slice(
        bisect_right(uses, start, key=lambda use: use.end), bisect_left(uses, end, key=lambda use: use.position)
    )


def lay_over(uses: list[Use], top: Use) -> None:
    """Put `top` among one content's uses, in the place of what it covers. They stay in order."""
    covered = overlapping(uses, top.position, top.end)
    uses[covered] = sorted([top, *(rest for use in uses[covered] for rest in use.outside(top.position, top.end))])


@dataclass(frozen=True, slots=True)
class Attributes:
    """What a client says about an object. Stored as JSON, so a new field needs only a default."""

    content_type: str = DEFAULT_CONTENT_TYPE
    metadata: dict[str, str] = field(default_factory=dict)
    headers: dict[str, str] = field(default_factory=dict)  # Cache-Control and its kind, by lower-case name.
    tags: dict[str, str] = field(default_factory=dict)
    acl: Acl = PRIVATE
    storage_class: str = DEFAULT_STORAGE_CLASS  # Only a label.


class Envelope(NamedTuple):
    """An object's data key, wrapped."""

    wrapping_key: int | None  # Its number. None if it is the client's own key, which we don't keep.
    wrapped: bytes

    @property
    def needs_customer_key(self) -> bool:
        return self.wrapping_key is None


class PartRun(NamedTuple):
    """Parts of one size, with consecutive numbers."""

    first_number: int
    parts: int
    size: int


class Encryption(NamedTuple):
    """Of a version, whose content then holds packets."""

    envelope: Envelope
    content_size: int
    part_runs: tuple[PartRun, ...] = ()  # Of a multipart upload. A listing leaves them out.


class Checksum(NamedTuple):
    """A checksum of the client's choosing, as S3 writes it."""

    algorithm: str
    value: str  # Base64. A composite, which is the checksum of the parts' checksums, ends in `-` and their count.

    @property
    def composite(self) -> bool:
        return "-" in self.value

    @staticmethod
    def from_column(text: str | None) -> "Checksum | None":
        return Checksum(*text.split(":")) if text else None

    @staticmethod
    def to_column(checksum: "Checksum | None") -> str | None:
        return ":".join(checksum) if checksum else None


@dataclass(slots=True)  # Never changed, but not frozen: that would make a listing a sixth slower.
class StoredObject:
    """A version that has bytes."""

    key: str
    content: str  # Names its extents. Every PUT gets a new one.
    size: int
    etag: str
    crc64: int
    modified_at: float
    attributes: Attributes
    checksum: Checksum | None = None
    part_count: int | None = None  # If it was put together from parts.
    version: str = NULL_VERSION
    place: int = 0  # Among its key's versions, newest first: minus the microsecond at which it was made, or 0.
    lock: Lock = UNLOCKED
    retired_at: float | None = None  # When it ceased to be its key's latest version.
    protection: Protection = field(default=UNPROTECTED, compare=False)  # Its bucket's. A listing leaves it out.
    encryption: Encryption | None = None

    @property
    def content_size(self) -> int:
        return self.encryption.content_size if self.encryption else self.size

    @property
    def envelope(self) -> Envelope | None:
        return self.encryption.envelope if self.encryption else None

    @property
    def base_content(self) -> str:
        """The content that its own lies over, or else its own."""
        return self.content.partition(OVERLAY_MARK)[0]

    @property
    def shown_version(self) -> str | None:
        """A bucket that never had versioning shows none."""
        return self.version if self.protection.versioning or self.version != NULL_VERSION else None


@dataclass(frozen=True, slots=True)
class DeleteMarker:
    """A version that says that the object was deleted."""

    key: str
    modified_at: float
    version: str = NULL_VERSION
    place: int = 0
    retired_at: float | None = None


Version = StoredObject | DeleteMarker


class VersionedKey(NamedTuple):
    """A row of `schema.versioned_keys`."""

    first_at: float
    newest_place: int
    null_place: int


@dataclass(frozen=True, slots=True)
class Part:
    """A part of an object. They are numbered from 1, without gaps."""

    number: int
    position: int
    size: int
    checksum: Checksum | None

    @property
    def span(self) -> range:
        return range(self.position, self.position + self.size)


@dataclass(frozen=True, slots=True)
class UploadName:
    """A multipart upload is found only by all three, so that a key to one bucket reaches no upload of another."""

    bucket: str
    key: str
    id: str


@dataclass(frozen=True, slots=True)
class Upload:
    name: UploadName
    created_at: float
    attributes: Attributes
    algorithm: str | None  # Of the checksum that each part and the object get.
    composite: bool
    lock: Lock = UNLOCKED
    envelope: Envelope | None = None
    facts: dict[str, list[str]] = field(default_factory=dict)  # What a policy saw of the request that began it.


@dataclass(frozen=True, slots=True)
class UploadedPart:
    number: int
    content: str
    size: int
    etag: str
    crc64: int
    modified_at: float
    checksum: Checksum | None


@dataclass(frozen=True, slots=True)
class CorsRule:
    origins: tuple[str, ...]
    methods: tuple[str, ...]
    headers: tuple[str, ...] = ()
    exposed: tuple[str, ...] = ()
    max_age_s: int | None = None
    id: str | None = None


@dataclass(frozen=True, slots=True)
class BucketSettings:
    """Stored as JSON, so a new setting needs only a default."""

    public: bool = False
    region: str = ""  # Only a label: what an S3 client called it.
    cors: tuple[CorsRule, ...] = ()
    tags: dict[str, str] = field(default_factory=dict)
    sharing: Sharing = field(default_factory=Sharing)


@dataclass(frozen=True, slots=True)
class Bucket:
    name: str
    created_at: float
    settings: BucketSettings
    protection: Protection = UNPROTECTED


@dataclass(frozen=True, slots=True)
class Node:
    """A row of `schema.nodes`."""

    id: str
    name: str
    url: str
    zone: str = ""
    boot: str = ""
    kernel: str = ""
    dead: bool = False
    draining: bool = False
    filling: bool = False
    removed: bool = False
    maintenance_until: float | None = None
    writable: bool = True
    free_bytes: int = 0
    heard_at: float = 0
    chunks: int = 0
    used_bytes: int = 0
    sweep_at: float | None = None
    swept_at: float | None = None
    failing: str | None = None
    unreadable: bool = False
    place: str | None = None
    stand_in: bool = False
    forgotten: bool = False
    chunk_format: int = FIRST_CHUNK_FORMAT

    @property
    def address(self) -> Address:
        return Address(self.id, self.url)

    @property
    def takes_chunks(self) -> bool:
        return self.writable and not self.failing

    def knows(self, code: SegmentCode) -> bool:
        return self.chunk_format >= code.chunk_format

    @property
    def is_leaving(self) -> bool:
        """Its chunks are being copied to other nodes."""
        return self.draining or bool(self.failing)

    @property
    def is_dismissed(self) -> bool:
        """A person has removed it."""
        return self.removed and not self.forgotten

    @property
    def failure_domain(self) -> str:
        return self.zone or self.id

    @property
    def capacity_bytes(self) -> int:
        """What the disk can hold for us, whatever else is on it."""
        return max(1, self.used_bytes + self.free_bytes)


@dataclass(frozen=True, slots=True)
class ClusterRecord:
    """The row of `schema.cluster`."""

    id: str
    generation: int = 1
    sequence: int = 0
    backed_up: int | None = None
    backed_up_at: float | None = None
    stale: bool = False
    segments: int = 0
    repair_rate: int | None = None
    chunks_rebuilt: int = 0
    bytes_rebuilt: int = 0
    bytes_downloaded: int = 0
    bytes_read: int = 0
    full_decodes: int = 0
    chunks_moved: int = 0
    bytes_moved: int = 0
    bytes_reed_solomon: int = 0
    resumed_at: int | None = None
    resumed_from: int | None = None
    crowded: int = 0
    segments_of_three: int = 0
    segments_of_four: int = 0

    @property
    def by_parities(self) -> dict[int, int]:
        """Its `segments`, for each number of parities that some have."""
        wide = {3: self.segments_of_three, 4: self.segments_of_four}
        counts = {DEFAULT_PARITIES: self.segments - sum(wide.values()), **wide}
        return {parities: count for parities, count in counts.items() if count > 0}
