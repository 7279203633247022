"""How each kind of store wants an object named and a request authenticated."""

import base64
import hashlib
import hmac
import time
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol


class Api(Protocol):
    url: str  # An object's URL is this, a slash, and its key.

    def authenticate(self, method: str, host: str, path: str) -> str:
        """Header lines, each with its line end."""


@dataclass
class Swift:
    """A container that asks for no token."""

    url: str

    def authenticate(self, method: str, host: str, path: str) -> str:
        return ""


class Native:
    def __init__(self, endpoint: str, bucket: str, access_key: str, secret_key: str) -> None:
        self.url = f"{endpoint}/v1/buckets/{bucket}/objects"
        credentials = f"{access_key}:{secret_key}".encode(errors="surrogateescape")
        self._header = f"Authorization: Basic {base64.b64encode(credentials).decode()}\r\n"

    def authenticate(self, method: str, host: str, path: str) -> str:
        return self._header


class S3:
    """Path style and Signature Version 4, with the payload unsigned."""

    def __init__(self, endpoint: str, bucket: str, access_key: str, secret_key: str) -> None:
        self.url = f"{endpoint}/{bucket}"
        self._access_key, self._secret_key = access_key, secret_key

    def authenticate(self, method: str, host: str, path: str) -> str:
        now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        scope, names = f"{now[:8]}/us-east-1/s3/aws4_request", "host;x-amz-content-sha256;x-amz-date"
        headers = f"host:{host}\nx-amz-content-sha256:UNSIGNED-PAYLOAD\nx-amz-date:{now}\n"
        request = f"{method}\n{path}\n\n{headers}\n{names}\nUNSIGNED-PAYLOAD"
        message = f"AWS4-HMAC-SHA256\n{now}\n{scope}\n{hashlib.sha256(request.encode()).hexdigest()}"
        # Not `hmac.digest`, which gives up the GIL however short its message.
        signature = hmac.new(_signing_key(self._secret_key, scope), message.encode(), "sha256").hexdigest()
        return (
            f"X-Amz-Content-Sha256: UNSIGNED-PAYLOAD\r\nX-Amz-Date: {now}\r\nAuthorization: AWS4-HMAC-SHA256 "
            f"Credential={self._access_key}/{scope}, SignedHeaders={names}, Signature={signature}\r\n"
        )


@lru_cache(maxsize=8)
def _signing_key(secret_key: str, scope: str) -> bytes:
    key = f"AWS4{secret_key}".encode(errors="surrogateescape")
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")
    return key
