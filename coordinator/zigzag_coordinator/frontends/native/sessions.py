"""Sessions, with which a browser uses the API without keeping a secret key.

A session has two halves, and a request needs both. The cookie is a random value that no script can read; but a browser
also hands it to every other port of this host. The token is signed for that cookie, and goes in a header that only a
page of this very origin can send.

Nothing is stored. The signature is made with the key's own secret, so any coordinator can check it, and it dies with
the key.
"""

import hmac
import math
import re
import secrets
import time

from fastapi import FastAPI, Request, Response

from zigzag_client.models import Session
from zigzag_common.errors import UnauthorizedError
from zigzag_common.protocol.signing import derive_key
from zigzag_coordinator.catalog.namespace.access_keys import Key
from zigzag_coordinator.frontends.http import client_scheme
from zigzag_coordinator.frontends.keyring import Keyring
from zigzag_coordinator.frontends.native.conversions import moment

PATH, HEADER, COOKIE = "/v1/session", "x-zigzag-session", "zigzag-session"
LIFETIME_S = 12 * 3600

_COOKIE_PATH = "/v1/"
_COOKIE_VALUE = re.compile(r"[0-9a-f]{32}")
_TOKEN = re.compile(r"((?:[0-9a-f]{2})+)\.([0-9]{1,12})\.[0-9a-f]{64}")  # Access key, expiry, signature.


def add_routes(api: FastAPI) -> None:
    @api.post(PATH, tags=["sessions"], status_code=201)
    async def sign_in(request: Request, response: Response) -> Session:
        """Trade a key for a cookie and a token, which together stand for it until they expire."""
        key: Key = request.scope["permit"].caller
        # One that is there stays, since a console on another port may have a token for it.
        cookie, expires = (
            _cookie_of(request) or secrets.token_hex(16),
            int(min(time.time() + LIFETIME_S, key.grant.expires_at or math.inf)),
        )
        secure = client_scheme(request) == "https" or request.headers.get("origin", "").startswith("https:")
        response.set_cookie(
            COOKIE, cookie, LIFETIME_S, path=_COOKIE_PATH, secure=secure, httponly=True, samesite="strict"
        )
        response.headers["cache-control"] = "no-store"
        return Session(
            token=sign(key, cookie, expires),
            expires=moment(expires),
            access_key=key.access_key,
            permission=key.grant.permission,
            buckets=None if key.grant.buckets is None else sorted(key.grant.buckets),
            prefix=key.grant.prefix,
        )

    @api.delete(PATH, tags=["sessions"], status_code=204)
    async def sign_out(response: Response) -> None:
        """Have the browser drop the cookie."""
        response.delete_cookie(COOKIE, _COOKIE_PATH, httponly=True, samesite="strict")


def sign(key: Key, cookie: str, expires: int) -> str:
    claims = f"{key.access_key.encode().hex()}.{expires}"
    signature = hmac.digest(derive_key(key.secret_key, "sessions"), f"{claims}.{cookie}".encode(), "sha256")
    return f"{claims}.{signature.hex()}"


async def resume(keyring: Keyring, request: Request) -> Key:
    claims, cookie = _TOKEN.fullmatch(request.headers[HEADER]), _cookie_of(request)
    if claims and cookie and (expires := int(claims[2])) > time.time():
        key = await keyring.find(bytes.fromhex(claims[1]).decode(errors="replace"))
        if key and hmac.compare_digest(sign(key, cookie, expires), claims[0]):
            return key
    raise UnauthorizedError("This session isn't valid, or has ended. Sign in again.")


def _cookie_of(request: Request) -> str | None:
    cookie = request.cookies.get(COOKIE, "")
    return cookie if _COOKIE_VALUE.fullmatch(cookie) else None
