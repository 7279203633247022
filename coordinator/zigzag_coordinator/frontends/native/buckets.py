"""The routes of buckets, and listing."""

from typing import Annotated

from fastapi import FastAPI, Query, Request, Response

from zigzag_client import models
from zigzag_common.server.bodies import read_body
from zigzag_coordinator.errors import NoSuchPolicyError
from zigzag_coordinator.frontends.access import actions, changes
from zigzag_coordinator.frontends.access.permits import visible_buckets
from zigzag_coordinator.frontends.backend import Backend
from zigzag_coordinator.frontends.native.conversions import bucket_info, object_info
from zigzag_coordinator.frontends.native.object_requests import permit_of
from zigzag_coordinator.objects.limits import MAX_PAGE

_POLICY = {"content": {"application/json": {"schema": {"type": "object"}}}}
_MAX_POLICY_BODY_BYTES = 128 << 10  # Past a policy's own limit, so that its error is the usual one.


def add_routes(api: FastAPI, backend: Backend) -> None:
    buckets = backend.buckets

    @api.get("/v1/buckets", tags=["buckets"])
    async def list_buckets(request: Request) -> models.BucketList:
        """The buckets that the key is for."""
        visible = await visible_buckets(backend, permit_of(request).caller)
        return models.BucketList(buckets=list(map(bucket_info, visible)))

    @api.put("/v1/buckets/{bucket}", tags=["buckets"], status_code=201)
    async def create_bucket(bucket: str, response: Response) -> models.Bucket:
        """Make a bucket: 201 if it is new, 200 if it was there."""
        stored, is_new = await buckets.create(bucket)
        response.status_code = 201 if is_new else 200
        return bucket_info(stored)

    @api.get("/v1/buckets/{bucket}", tags=["buckets"])
    async def get_bucket(bucket: str) -> models.Bucket:
        """A bucket's settings."""
        return bucket_info(await buckets.get(bucket))

    @api.patch("/v1/buckets/{bucket}", tags=["buckets"])
    async def change_bucket(bucket: str, change: models.BucketChange) -> models.Bucket:
        """Let anyone read and list a bucket, or stop that."""
        if change.public is None:
            return await get_bucket(bucket)
        return bucket_info(await changes.set_public(backend, bucket, change.public))

    @api.delete("/v1/buckets/{bucket}", tags=["buckets"], status_code=204)
    async def delete_bucket(request: Request, bucket: str) -> None:
        """Delete an empty bucket."""
        await buckets.delete(bucket, permit_of(request).require_to_delete)

    @api.get("/v1/buckets/{bucket}/policy", tags=["buckets"], responses={200: _POLICY})
    async def get_policy(bucket: str) -> Response:
        """A bucket's policy, as it was sent."""
        if not (text := (await buckets.get(bucket)).settings.sharing.policy):
            raise NoSuchPolicyError(bucket)
        return Response(text, media_type="application/json")

    @api.put("/v1/buckets/{bucket}/policy", tags=["buckets"], status_code=204, openapi_extra={"requestBody": _POLICY})
    async def set_policy(request: Request, bucket: str) -> None:
        """Replace it. The body is a policy in Amazon's language."""
        await changes.set_policy(backend, bucket, await read_body(request, _MAX_POLICY_BODY_BYTES))

    @api.delete("/v1/buckets/{bucket}/policy", tags=["buckets"], status_code=204)
    async def delete_policy(bucket: str) -> None:
        """Remove it, if there is one."""
        await changes.delete_policy(backend, bucket)

    @api.put("/v1/buckets/{bucket}/encryption", tags=["buckets"])
    async def set_encryption(request: Request, bucket: str, change: models.EncryptionChange) -> models.Bucket:
        """Encrypt every new object with the master key, or stop that."""
        if not change.enabled:
            if not (found := await buckets.get(bucket)).protection.encrypts:
                return bucket_info(found)
            permit_of(request).require(actions.STOP_ENCRYPTING)
        return bucket_info(await buckets.set_encryption(bucket, change.enabled))

    @api.get("/v1/buckets/{bucket}/quota", tags=["buckets"])
    async def get_quota(bucket: str) -> models.QuotaStatus:
        """A bucket's quota, and how much of it is used."""
        if (found := await buckets.usage(bucket)) is None:
            return models.QuotaStatus()
        quota, used = found
        return models.QuotaStatus(
            max_bytes=quota.most_bytes,
            max_objects=quota.most_objects,
            used_bytes=used.bytes,
            used_objects=used.objects,
            counting=quota.counted_to is not None,
        )

    @api.put("/v1/buckets/{bucket}/quota", tags=["buckets"])
    async def set_quota(bucket: str, quota: models.Quota) -> models.QuotaStatus:
        """Replace it, or lift it. The reply to a first one comes when the bucket has been counted."""
        await buckets.set_quota(bucket, quota.max_bytes, quota.max_objects)
        return await get_quota(bucket)

    @api.get("/v1/buckets/{bucket}/objects", tags=["buckets"])
    async def list_objects(
        request: Request,
        bucket: str,
        prefix: str = "",
        delimiter: str = "",
        after: str = "",
        limit: Annotated[int, Query(ge=1, description=f"More than {MAX_PAGE} counts as {MAX_PAGE}.")] = MAX_PAGE,
    ) -> models.ObjectPage:
        """One page of objects and common prefixes, in UTF-8 byte order."""
        page = await backend.objects.page(bucket, prefix, delimiter, after, limit)
        listed = await permit_of(request).for_each(page.objects, object_info)
        return models.ObjectPage(objects=listed, prefixes=page.prefixes, next=page.next)
