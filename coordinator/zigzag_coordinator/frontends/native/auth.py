"""Who may use which route. The keys come as HTTP Basic: the access key is the user, and the secret key the password."""

import base64
import hmac
from collections.abc import Mapping

from starlette.datastructures import Headers
from starlette.requests import Request
from starlette.types import Scope

from zigzag_client.models import ENCRYPTION_HEADER
from zigzag_common.errors import UnauthorizedError
from zigzag_coordinator.catalog.namespace.access_keys import Key
from zigzag_coordinator.errors import AccessDeniedError
from zigzag_coordinator.frontends.access import actions
from zigzag_coordinator.frontends.access.actions import Action, Target
from zigzag_coordinator.frontends.access.conditions import Facts, precondition_facts
from zigzag_coordinator.frontends.access.permits import Permit
from zigzag_coordinator.frontends.backend import Backend
from zigzag_coordinator.frontends.keyring import Keyring
from zigzag_coordinator.frontends.native import sessions

_HOW = "Send the access key and the secret key as HTTP Basic, as `curl -u` does."
_OF_BUCKET: Mapping[tuple[str, str], Action] = {
    ("GET", ""): actions.INSPECT_BUCKET,
    ("PUT", ""): actions.CREATE_BUCKET,
    ("PATCH", ""): actions.MANAGE_BUCKET,
    ("DELETE", ""): actions.DELETE_BUCKET,
    ("GET", "objects"): actions.LIST,
    ("GET", "versions"): actions.LIST_VERSIONS,
    ("PUT", "versioning"): actions.PUT_VERSIONING,
    ("POST", "restore"): actions.RESTORE,
    ("PUT", "object-lock"): actions.PUT_LOCKING,
    ("GET", "lifecycle"): actions.GET_LIFECYCLE,
    ("PUT", "lifecycle"): actions.PUT_LIFECYCLE,
    ("GET", "policy"): actions.GET_POLICY,
    ("PUT", "policy"): actions.PUT_POLICY,
    ("DELETE", "policy"): actions.DELETE_POLICY,
    ("PUT", "encryption"): actions.PUT_ENCRYPTION,
    ("GET", "quota"): actions.INSPECT_BUCKET,
}
_OF_OBJECT: Mapping[tuple[str, str], Action] = {
    ("GET", "objects"): actions.GET_OBJECT,
    ("PUT", "objects"): actions.PUT_OBJECT,
    ("PATCH", "objects"): actions.PUT_OBJECT,
    ("DELETE", "objects"): actions.DELETE_OBJECT,
    ("GET", "versions"): actions.GET_OBJECT,
    ("DELETE", "versions"): actions.DELETE_OBJECT,
    ("POST", "undelete"): actions.DELETE_OBJECT.of_version,
    ("PATCH", "locks"): actions.PUT_RETENTION,
    ("GET", "layout"): actions.INSPECT_OBJECT,
    ("POST", "links"): actions.INSPECT_OBJECT,
}
_NAMED_IN_BODY = actions.RESTORE, actions.PUT_RETENTION  # Their handlers have the caller admitted.
_TAKE_A_VERSION = "versions", "locks", "layout", "links"


async def admit(backend: Backend, scope: Scope) -> Permit:
    """Raises unless the request may go on."""
    request = Request(scope)
    foreign = is_from_elsewhere(request.headers)  # Then the browser may have added keys that the page doesn't have.
    caller = None if foreign else await _identify(backend.keyring, request)
    action, bucket, route, key = action_of(scope["method"], scope["path"])
    permit = await Permit.of(backend, request, caller, bucket, lambda: _facts_of(request, route))
    if key and route in _TAKE_A_VERSION:
        permit = permit.at_version(request.query_params.get("version_id"))
    try:
        if action in _NAMED_IN_BODY:
            permit.require_chance(action)
        elif action.target is Target.LISTING:
            query = request.query_params
            permit.require(action, query.get("prefix") or (query.get("key", "") if route == "versions" else ""))
        else:
            await permit.admit(backend, action, key)
    except AccessDeniedError:
        if foreign:
            raise AccessDeniedError("A page of another site can't use this API with a key.") from None
        if caller is None:
            raise UnauthorizedError(_HOW) from None
        raise
    return permit


def is_from_elsewhere(headers: Headers) -> bool:
    """Whether a browser sent this for a page of another origin, be it only another port."""
    if (site := headers.get("sec-fetch-site")) is not None:  # Sent only over HTTPS and to localhost.
        return site not in ("same-origin", "none")
    return "origin" in headers and headers["origin"].partition("://")[2] != headers.get("host")


def action_of(method: str, path: str) -> tuple[Action, str, str, str]:
    """What a request does; and its bucket, route and key. What isn't named here is for admin keys."""
    method = "GET" if method == "HEAD" else method
    match path.split("/", 5)[2:]:
        case ["buckets" | "session" | "repair-plan" | "metrics"]:
            return actions.USE_CLUSTER, "", "", ""
        case ["buckets", bucket]:
            route, key, table = "", "", _OF_BUCKET
        case ["buckets", bucket, route]:
            key, table = "", _OF_BUCKET
        case ["buckets", bucket, route, key]:
            table = _OF_OBJECT
        case _:
            return actions.MANAGE_CLUSTER, "", "", ""
    action = table.get((method, route))
    return (action, bucket, route, key) if action else (actions.MANAGE_CLUSTER, "", "", "")


def _facts_of(request: Request, route: str) -> Facts:
    """By the names that they have in S3, so that one policy holds for both APIs."""
    if route not in ("objects", "versions"):
        return {}
    query, headers = request.query_params, request.headers
    facts = {
        "s3:delimiter": query.get("delimiter"),
        "s3:max-keys": query.get("limit"),
        "s3:x-amz-server-side-encryption": "AES256" if ENCRYPTION_HEADER in headers else None,
    }
    return {name: [value] for name, value in facts.items() if value} | precondition_facts(headers)


async def _identify(keyring: Keyring, request: Request) -> Key | None:
    signing_in = (request.method, request.scope["path"]) == ("POST", sessions.PATH)  # A session can't prolong itself.
    if sessions.HEADER in request.headers and not signing_in:
        return await sessions.resume(keyring, request)
    authorization = request.headers.get("authorization")
    return None if authorization is None else await authenticate(keyring, authorization)


async def authenticate(keyring: Keyring, authorization: str) -> Key:
    scheme, _, credentials = authorization.partition(" ")
    if scheme.lower() != "basic":
        raise UnauthorizedError(_HOW)
    try:
        access_key, _, secret_key = base64.b64decode(credentials).decode().partition(":")
    except ValueError:
        raise UnauthorizedError("The Basic credentials aren't base64 of UTF-8 text.") from None
    key = await keyring.find(access_key)
    if key is None or not hmac.compare_digest(key.secret_key.encode(), secret_key.encode()):
        raise UnauthorizedError("The access key or the secret key is wrong.")
    return key
