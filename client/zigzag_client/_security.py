"""The SDK's operations on policies, encryption and quotas."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from zigzag_client import _wire as wire
from zigzag_client._calls import Calls
from zigzag_client._errors import MalformedPolicyError, NotFoundError, ProtocolError
from zigzag_client._session import Call
from zigzag_client.models import Bucket, EncryptionChange, MasterKeyRotation, MasterKeyStatus, Quota, QuotaStatus

_COUNT_PATIENCE_S = 3600.0  # The coordinator is silent while it goes through the bucket.


class SecurityOperations(Calls):
    async def policy(self, bucket: str) -> dict[str, Any] | None:
        """The bucket's policy, or None if it has none."""
        try:
            _, content = await self._session.fetch(Call("GET", f"{wire.bucket_path(bucket)}/policy"))
        except NotFoundError as error:
            if error.code == "NoSuchBucketPolicy":
                return None
            raise
        return _parse_policy(content)

    async def set_policy(self, bucket: str, policy: Mapping[str, Any] | str | None) -> None:
        """Replace it with a document or its JSON text. None removes it."""
        path = f"{wire.bucket_path(bucket)}/policy"
        call = Call("DELETE", path) if policy is None else await self._json_call("PUT", path, _policy_body(policy))
        await self._session.fetch(call)

    async def set_encryption(self, bucket: str, enabled: bool) -> Bucket:
        """Encrypt every new object with the master key, or stop that. Those that are stored stay as they are."""
        body = wire.json_body(EncryptionChange, enabled=enabled)
        return await self._json(Bucket, await self._json_call("PUT", f"{wire.bucket_path(bucket)}/encryption", body))

    async def master_key(self) -> MasterKeyStatus:
        """Which master key encrypted objects need, and whether the coordinator that answers has it."""
        return await self._json(MasterKeyStatus, Call("GET", "/v1/master-key"))

    async def rotate_master_key(self, *, generate: bool = True, abandon_lost_key: bool = False) -> MasterKeyStatus:
        """Change to a new master key, or else to the first in its file. Back the file up again afterwards."""
        body = wire.json_body(MasterKeyRotation, generate=generate, abandon_lost_key=abandon_lost_key)
        call = await self._json_call("POST", "/v1/master-key/rotate", body)
        # A second attempt could reach another coordinator, and leave the key in use in a file that nobody expects.
        return await self._json(MasterKeyStatus, replace(call, repeatable=False))

    async def quota(self, bucket: str) -> QuotaStatus:
        """The bucket's quota, and how much of it is used."""
        return await self._json(QuotaStatus, Call("GET", f"{wire.bucket_path(bucket)}/quota"))

    async def set_quota(
        self, bucket: str, *, max_bytes: int | None = None, max_objects: int | None = None
    ) -> QuotaStatus:
        """Replace both limits; None is no limit. A first quota returns once the bucket has been counted."""
        body = wire.json_body(Quota, max_bytes=max_bytes, max_objects=max_objects)
        call = await self._json_call("PUT", f"{wire.bucket_path(bucket)}/quota", body)
        return await self._json(QuotaStatus, replace(call, patience_s=_COUNT_PATIENCE_S))


def _policy_body(policy: Mapping[str, Any] | str) -> bytes:
    """Text goes as it is, so that the coordinator sees a name that is there twice."""
    try:
        if not isinstance(policy, str):
            policy = json.dumps(dict(policy), ensure_ascii=False, separators=(",", ":"))  # Its size has a limit.
        return policy.encode()
    except (TypeError, ValueError) as error:
        raise MalformedPolicyError(f"The policy can't be written as JSON: {error}.") from None


def _parse_policy(content: bytes) -> dict[str, Any]:
    try:
        policy = json.loads(content)
    except ValueError:
        policy = None
    if not isinstance(policy, dict):
        raise ProtocolError("The reply isn't a policy. Is the endpoint a coordinator?")
    return policy
