"""The options of `zigzag coordinator`."""

import os
from functools import cached_property
from pathlib import Path
from typing import Literal, Self

from pydantic import ByteSize, Field, SecretStr, model_validator

from zigzag_codec import MAX_K, MAX_PARITIES, MAX_WIDE_K, MIN_K, MIN_PARITIES
from zigzag_common.runtime.settings import ServiceSettings
from zigzag_common.segment_code import DEFAULT_PARITIES, SegmentCode, code_of, is_possible

_LEAST_BUFFER_BYTES = 64 << 20  # With less, a process couldn't code one stripe at the largest k.


class CoordinatorSettings(ServiceSettings):
    dir: Path = Field(Path("zigzag-data/coordinator"), description="The folder that holds the SQLite catalog.")
    database: SecretStr | None = Field(None, description="A postgresql:// URL, to keep the catalog there instead.")
    port: int = Field(9000, ge=1, le=65535, description="The port to listen on.")
    workers: int = Field(1, ge=1, le=256, description="Processes that share the port. Each can keep a core busy.")
    k: int = Field(4, ge=MIN_K, le=MAX_WIDE_K, description="Data chunks in a new segment. Each chunk takes a node.")
    parities: int = Field(
        DEFAULT_PARITIES,
        ge=MIN_PARITIES,
        le=MAX_PARITIES,
        description="Parity chunks in a new segment, and so how many nodes can fail: 2, 3 or 4.",
    )
    access_key: str | None = Field(None, description="The root access key. Generated if it was never given.")
    secret_key: SecretStr | None = Field(None, description="The root secret key. Generated if it was never given.")
    master_key_file: Path | None = Field(
        None,
        description="The file with the key that protects encrypted objects. BACK IT UP. It is generated if it is "
        "missing and nothing is encrypted yet. By default it is zigzag-master.key, beside --dir.",
    )
    tls_proxy: bool = Field(
        False,
        description="Only a proxy that ends TLS can reach this port, so believe X-Forwarded-Proto and -For.",
    )
    buckets: str = Field("", description="Buckets to make at start, with commas between.")
    domain: str | None = Field(
        None, pattern=r"^[\w-]+(\.[\w-]+)*$", description="Take the host BUCKET.DOMAIN for that bucket, over S3."
    )
    upload_expiry: float = Field(
        7 * 86400, gt=0, description="Seconds without a new part after which a multipart upload is aborted."
    )
    lifecycle_day: float = Field(
        86400,
        gt=0,
        le=86400,
        description="Seconds that lifecycle rules take for a day. Shorten it only to try them out.",
    )
    dead_after: float = Field(300, gt=0, description="Seconds of silence after which a node's chunks are rebuilt.")
    repair: Literal["optimal", "full"] = Field(
        "optimal", description="`full` rebuilds from k whole chunks, as Reed-Solomon does, for comparison."
    )
    repair_rate: ByteSize | None = Field(
        None, description="Bound background traffic to this many bytes a second, such as 50MB. 0 lifts the bound."
    )
    busy_repair_rate: ByteSize = Field(
        ByteSize(10_000_000),
        description="While clients are busy, bytes a second of repair for each node. 0 never gives way to them.",
    )
    collect_grace: float = Field(300, ge=0, description="Seconds that garbage is kept before its space is freed.")
    scrub_every: float = Field(14 * 86400, gt=0, description="Seconds from the end of one scrub to the next.")
    scrub_rate: ByteSize = Field(
        ByteSize(50_000_000), description="Bytes a second that a scrub reads on each node. 0 lifts the bound."
    )
    buffer_memory: ByteSize = Field(
        ByteSize(256 << 20),
        ge=_LEAST_BUFFER_BYTES,
        description="Memory for blocks in flight: half for PUTs, half for GETs.",
    )

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if self.access_key and not (self.access_key.isprintable() and set(self.access_key).isdisjoint(":/, ")):
            raise ValueError("--access-key can't hold a colon, slash, comma, space or control character")
        return self

    @model_validator(mode="after")
    def _check_code(self) -> Self:
        if not is_possible(self.k, self.parities):
            raise ValueError(f"--k (or ZIGZAG_K): Input should be less than or equal to {MAX_K}, with two parities")
        return self

    def for_one_worker(self) -> Self:
        """With its share of what is given for the whole coordinator."""
        share_bytes = max(self.buffer_memory // self.workers, _LEAST_BUFFER_BYTES)
        return self.model_copy(update={"buffer_memory": ByteSize(share_bytes)})

    @property
    def code(self) -> SegmentCode:
        """Of a new segment."""
        return code_of(self.k, self.parities)

    @property
    def postgres_url(self) -> str | None:
        return self.database.get_secret_value() if self.database else None

    @property
    def root_halves(self) -> tuple[str | None, str | None]:
        return self.access_key, self.secret_key.get_secret_value() if self.secret_key else None

    @property
    def bucket_names(self) -> list[str]:
        return self.buckets.replace(",", " ").split()

    @property
    def default_secret_file(self) -> Path:
        return self.dir / "secret"

    @property
    def master_key_path(self) -> Path:
        return self.master_key_file or Path(os.path.abspath(self.dir)).parent / "zigzag-master.key"  # noqa: PTH100

    @property
    def may_generate_master_key(self) -> bool:
        """Not beside a folder that is a volume of its own: in a container, the key would be gone before the data."""
        return self.master_key_file is not None or not os.path.ismount(self.dir)

    @cached_property
    def heartbeat_interval_s(self) -> float:
        return min(1.0, self.dead_after / 6)

    @cached_property
    def tick_s(self) -> float:
        return self.heartbeat_interval_s / 2

    @cached_property
    def suspect_after_s(self) -> float:
        return 3.5 * self.heartbeat_interval_s
