"""HTTP Basic: the access key is the user, and the secret key the password."""

import base64
import hmac

from zigzag_coordinator.catalog.keys import Key
from zigzag_coordinator.frontends.keyring import Keyring
from zigzag_node.errors import UnauthorizedError


async def authenticate(keyring: Keyring, authorization: str | None) -> Key:
    scheme, _, credentials = (authorization or "").partition(" ")
    if scheme.lower() != "basic":
        raise UnauthorizedError("Send the access key and the secret key as HTTP Basic, as `curl -u` does.")
    try:
        access_key, _, secret_key = base64.b64decode(credentials).decode().partition(":")
    except ValueError:
        raise UnauthorizedError("The Basic credentials aren't base64 of UTF-8 text.") from None
    key = await keyring.find(access_key)
    if key is None or not hmac.compare_digest(key.secret_key.encode(), secret_key.encode()):
        raise UnauthorizedError("The access key or the secret key is wrong.")
    return key
