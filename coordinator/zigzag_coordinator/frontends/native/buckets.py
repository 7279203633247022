"""The routes of buckets, and listing."""

from dataclasses import replace
from typing import Annotated

from fastapi import FastAPI, Query, Request, Response

from zigzag_client import models
from zigzag_coordinator.frontends.backend import Backend
from zigzag_coordinator.frontends.native.conversions import bucket_info, object_info
from zigzag_coordinator.frontends.permissions import Action, may, visible_buckets
from zigzag_coordinator.objects.limits import MAX_PAGE


def add_routes(api: FastAPI, backend: Backend) -> None:
    service = backend.objects

    @api.get("/v1/buckets", tags=["buckets"])
    async def list_buckets(request: Request) -> models.BucketList:
        """The buckets that the key is for."""
        return models.BucketList(buckets=list(map(bucket_info, await visible_buckets(service, request.scope["key"]))))

    @api.put("/v1/buckets/{bucket}", tags=["buckets"], status_code=201)
    async def create_bucket(bucket: str, response: Response) -> models.Bucket:
        """Make a bucket: 201 if it is new, 200 if it was there."""
        stored, is_new = await service.create_bucket(bucket)
        response.status_code = 201 if is_new else 200
        return bucket_info(stored)

    @api.get("/v1/buckets/{bucket}", tags=["buckets"])
    async def get_bucket(bucket: str) -> models.Bucket:
        """A bucket's settings."""
        return bucket_info(await service.bucket(bucket))

    @api.patch("/v1/buckets/{bucket}", tags=["buckets"])
    async def change_bucket(bucket: str, change: models.BucketChange) -> models.Bucket:
        """Let anyone read and list a bucket, or stop that."""
        changes = change.model_dump(exclude_none=True)
        return bucket_info(await service.configure_bucket(bucket, lambda settings: replace(settings, **changes)))

    @api.delete("/v1/buckets/{bucket}", tags=["buckets"], status_code=204)
    async def delete_bucket(bucket: str) -> None:
        """Delete an empty bucket."""
        await service.delete_bucket(bucket)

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
        page = await service.page(bucket, prefix, delimiter, after, limit)
        sees_locks = may(request.scope["key"], Action.INSPECT, bucket)
        listed = [object_info(stored, sees_locks) for stored in page.objects]
        return models.ObjectPage(objects=listed, prefixes=page.prefixes, next=page.next)
