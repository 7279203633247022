"""A client's settings, from its arguments and then from the environment."""

import base64
import os
import ssl
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import httpx

from zigzag_client._errors import ConfigurationError

StrPath = str | os.PathLike[str]

DEFAULT_TIMEOUT_S = 60.0
DEFAULT_RETRIES = 3
# A host that is gone answers nothing, and the next endpoint shouldn't wait a whole timeout for its turn.
_CONNECT_TIMEOUT_S = 5.0


@dataclass(frozen=True)
class Settings:
    endpoints: tuple[str, ...]
    authorization: str = field(repr=False)
    timeout: httpx.Timeout
    retries: int
    ca_file: StrPath | None

    @classmethod
    def resolve(
        cls,
        endpoint: str | Sequence[str] | None,
        access_key: str | None,
        secret_key: str | None,
        timeout_s: float,
        retries: int,
        ca_file: StrPath | None,
    ) -> Self:
        if not timeout_s > 0:
            raise ConfigurationError(f"The timeout must be above 0 seconds, not {timeout_s}.")
        if retries < 0:
            raise ConfigurationError(f"The number of retries must be 0 or more, not {retries}.")
        endpoints = _parse_endpoints(_from_environment("endpoint") if endpoint is None else endpoint)
        access_key = _from_environment("access_key") if access_key is None else access_key
        secret_key = _from_environment("secret_key") if secret_key is None else secret_key
        credentials = f"{access_key}:{secret_key}".encode(errors="surrogateescape")
        return cls(
            endpoints=endpoints,
            authorization=f"Basic {base64.b64encode(credentials).decode()}",
            timeout=httpx.Timeout(timeout_s, connect=min(timeout_s, _CONNECT_TIMEOUT_S)),
            retries=retries,
            ca_file=ca_file or os.environ.get("ZIGZAG_TLS_CA") or None,
        )

    def tls_context(self) -> ssl.SSLContext:
        if not any(endpoint.startswith("https:") for endpoint in self.endpoints):
            return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # Trusts no one, and saves loading the system's roots.
        try:
            return ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise ConfigurationError(f"Can't load the CA certificate {self.ca_file}: {error.strerror}.") from error


def _from_environment(name: str) -> str:
    variable = f"ZIGZAG_{name.upper()}"
    if value := os.environ.get(variable):
        return value
    raise ConfigurationError(f"No {name.replace('_', ' ')} was given, and {variable} isn't set.")


def _parse_endpoints(endpoints: str | Sequence[str]) -> tuple[str, ...]:
    if isinstance(endpoints, str):
        endpoints = endpoints.split(",")
    parsed = tuple(_parse_endpoint(endpoint.strip()) for endpoint in endpoints if endpoint.strip())
    if not parsed:
        raise ConfigurationError("The list of endpoints is empty.")
    return parsed


def _parse_endpoint(endpoint: str) -> str:
    if "@" in endpoint:  # Not quoted back: it would put a secret in the logs.
        raise ConfigurationError("An endpoint can't hold keys. Give them as the access key and the secret key.")
    malformed = ConfigurationError(f"The endpoint {endpoint!r} isn't a URL like http://127.0.0.1:9000.")
    try:
        url = httpx.URL(endpoint)
    except httpx.InvalidURL as error:
        raise malformed from error
    has_valid_port = url.port is None or 0 < url.port < 1 << 16
    if url.scheme not in ("http", "https") or not url.host or not has_valid_port or "?" in endpoint or "#" in endpoint:
        raise malformed
    return str(url).rstrip("/")
