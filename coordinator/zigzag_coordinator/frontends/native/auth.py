"""Who may use which route. The keys come as HTTP Basic: the access key is the user, and the secret key the password."""

import base64
import hmac

from starlette.datastructures import Headers
from starlette.requests import Request
from starlette.types import Scope

from zigzag_common.errors import UnauthorizedError
from zigzag_coordinator.catalog.namespace.access_keys import Key
from zigzag_coordinator.errors import AccessDeniedError
from zigzag_coordinator.frontends.backend import Backend
from zigzag_coordinator.frontends.keyring import Keyring
from zigzag_coordinator.frontends.native import sessions
from zigzag_coordinator.frontends.permissions import Action, authorize

_HOW = "Send the access key and the secret key as HTTP Basic, as `curl -u` does."
_PROTECTION_ROUTES = "versioning", "versions", "undelete", "restore", "object-lock", "locks", "lifecycle"


async def admit(backend: Backend, scope: Scope) -> Key | None:
    """The request's key, if it may go on. None is a stranger who reads a public bucket."""
    request = Request(scope)
    foreign = is_from_elsewhere(request.headers)  # Then the browser may have added keys that the page doesn't have.
    key = None if foreign else await _identify(backend.keyring, request)
    try:
        await authorize(backend.objects, key, *action_of(scope["method"], scope["path"]))
    except AccessDeniedError:
        if foreign:
            raise AccessDeniedError("A page of another site can't use this API with a key.") from None
        if key is None:
            raise UnauthorizedError(_HOW) from None
        raise
    return key


def is_from_elsewhere(headers: Headers) -> bool:
    """Whether a browser sent this for a page of another origin, be it only another port."""
    if (site := headers.get("sec-fetch-site")) is not None:  # Sent only over HTTPS and to localhost.
        return site not in ("same-origin", "none")
    return "origin" in headers and headers["origin"].partition("://")[2] != headers.get("host")


def action_of(method: str, path: str) -> tuple[Action, str | None]:
    """What a request does, and to which bucket. A route that isn't named here is for admin keys."""
    reads = method in ("GET", "HEAD")
    match path.split("/")[2:]:
        case ["buckets" | "session" | "repair-plan"]:
            return Action.INSPECT, None
        case ["buckets", bucket, "objects", *_]:
            return Action.READ if reads else Action.WRITE, bucket
        case ["buckets", bucket, "layout", *_] if reads:
            return Action.INSPECT, bucket
        case ["buckets", bucket, "links", *_]:
            return Action.INSPECT, bucket
        case ["buckets", bucket] | ["buckets", bucket, "versions" | "lifecycle", *_] if reads:
            return Action.INSPECT, bucket
        case ["buckets", bucket, route, *_] if route in _PROTECTION_ROUTES:
            return Action.WRITE, bucket
        case ["buckets", bucket] if method in ("PUT", "DELETE"):
            return Action.WRITE, bucket
        case ["metrics"]:
            return Action.INSPECT, None
    return Action.MANAGE, None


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
