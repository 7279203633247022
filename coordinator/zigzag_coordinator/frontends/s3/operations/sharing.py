"""A bucket's policy, public access block and ownership controls."""

from dataclasses import replace
from typing import get_args

from starlette.responses import Response

from zigzag_coordinator.catalog.sharing import Ownership, PublicBlock, Sharing, is_shared
from zigzag_coordinator.errors import AclWithOwnershipError, NoSuchPolicyError
from zigzag_coordinator.frontends.access import actions, changes
from zigzag_coordinator.frontends.access.decision import is_open
from zigzag_coordinator.frontends.s3 import replies
from zigzag_coordinator.frontends.s3.bodies import documents
from zigzag_coordinator.frontends.s3.call import Call
from zigzag_coordinator.frontends.s3.errors import MalformedXmlError, NoSettingError

OWNERSHIPS: dict[str, Ownership] = {name: name for name in get_args(Ownership)}

_BLOCK_FIELDS = "BlockPublicAcls", "IgnorePublicAcls", "BlockPublicPolicy", "RestrictPublicBuckets"


async def get_policy(call: Call) -> Response:
    if not (text := (await call.bucket()).settings.sharing.policy):
        raise NoSuchPolicyError(call.request.bucket)
    return Response(text, media_type="application/json")


async def put_policy(call: Call) -> Response:
    await changes.set_policy(call.backend, call.request.bucket, await call.text(documents.SHORT_BYTES))
    return Response(status_code=204)


async def delete_policy(call: Call) -> Response:
    await changes.delete_policy(call.backend, call.request.bucket)
    return Response(status_code=204)


async def get_policy_status(call: Call) -> Response:
    return replies.document("PolicyStatus", {"IsPublic": is_open(await call.bucket())})


async def get_block(call: Call) -> Response:
    if (block := (await call.bucket()).settings.sharing.block) is None:
        raise NoSettingError("NoSuchPublicAccessBlockConfiguration", "public access block")
    return replies.document("PublicAccessBlockConfiguration", dict(zip(_BLOCK_FIELDS, block, strict=True)))


async def put_block(call: Call) -> Response:
    fields = documents.children(await call.document("PublicAccessBlockConfiguration"), _BLOCK_FIELDS)
    await _set_block(call, PublicBlock(*(documents.boolean(name, fields.get(name)) for name in _BLOCK_FIELDS)))
    return Response()


async def delete_block(call: Call) -> Response:
    await _set_block(call, None)
    return Response(status_code=204)


async def get_ownership(call: Call) -> Response:
    if (ownership := (await call.bucket()).settings.sharing.ownership) is None:
        raise NoSettingError("OwnershipControlsNotFoundError", "ownership controls")
    return replies.document("OwnershipControls", {"Rule": {"ObjectOwnership": ownership}})


async def put_ownership(call: Call) -> Response:
    if (rule := documents.elements(await call.document("OwnershipControls"), ("Rule",)).get("Rule")) is None:
        raise MalformedXmlError("<OwnershipControls> needs a <Rule>.")
    given = documents.children(rule, ("ObjectOwnership",)).get("ObjectOwnership")
    await _set_ownership(call, documents.choice("ObjectOwnership", given, OWNERSHIPS))
    return Response()


async def delete_ownership(call: Call) -> Response:
    await _set_ownership(call, None)
    return Response(status_code=204)


def check_ownership(sharing: Sharing) -> Sharing:
    if is_shared(sharing.acl) and not sharing.has_acls:
        raise AclWithOwnershipError("BucketOwnerEnforced needs the bucket's ACL to be private.")
    return sharing


async def _set_block(call: Call, block: PublicBlock | None) -> None:
    def change(old: Sharing) -> Sharing:
        new = replace(old, block=block)
        if any(was and not stays for was, stays in zip(old.blocked, new.blocked, strict=True)):
            call.require(actions.LOOSEN_BLOCK)
        return new

    await changes.reshare(call.backend, call.request.bucket, change)


async def _set_ownership(call: Call, ownership: Ownership | None) -> None:
    def change(old: Sharing) -> Sharing:
        new = check_ownership(replace(old, ownership=ownership))
        if new.has_acls and not old.has_acls:  # The objects' ACLs would count again.
            call.require(actions.LOOSEN_OWNERSHIP)
        return new

    await changes.reshare(call.backend, call.request.bucket, change)
