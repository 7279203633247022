"""What the front ends stand on."""

from collections.abc import Callable
from dataclasses import dataclass

from zigzag_common.protocol.signing import Signer
from zigzag_coordinator.frontends.keyring import Keyring
from zigzag_coordinator.frontends.metrics import ApiMeter
from zigzag_coordinator.frontends.siblings import Siblings
from zigzag_coordinator.objects.buckets import Buckets
from zigzag_coordinator.objects.copies import Copies
from zigzag_coordinator.objects.encryption.keychain import Keychain
from zigzag_coordinator.objects.lifecycles import Lifecycles
from zigzag_coordinator.objects.multipart import Multipart
from zigzag_coordinator.objects.patching.patcher import Patcher
from zigzag_coordinator.objects.service import ObjectService
from zigzag_coordinator.objects.versions import Versions
from zigzag_coordinator.upkeep.admin import Admin
from zigzag_coordinator.upkeep.integrity.fsck import Fsck
from zigzag_coordinator.upkeep.reports.status import StatusReporter


@dataclass(frozen=True, slots=True)
class Backend:
    buckets: Buckets
    objects: ObjectService
    multipart: Multipart
    copies: Copies
    versions: Versions
    lifecycles: Lifecycles
    patcher: Patcher
    keychain: Keychain
    status: StatusReporter
    admin: Admin
    fsck: Fsck
    siblings: Siblings
    keyring: Keyring
    signer: Signer
    name_of_node: Callable[[str | None], str | None]
    domain: str | None
    tls_proxy: bool
    meter: ApiMeter
