"""Requests whose every byte the test chooses. An ordinary client would tidy up paths and headers."""

import base64
import socket
from http.client import HTTPResponse
from urllib.parse import quote


def object_path(bucket, key):
    return f"/v1/buckets/{bucket}/objects/{quote(key, safe='')}"


class Connection:
    def __init__(self, cluster):
        self.socket = socket.create_connection(("127.0.0.1", cluster.coordinator.options["port"]), timeout=60)
        self._credentials = base64.b64encode(f"{cluster.access_key}:{cluster.secret_key}".encode()).decode()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def send(self, method, path, *headers, body=b""):
        lines = [f"{method} {path} HTTP/1.1", "host: test", f"authorization: Basic {self._credentials}", *headers]
        self.socket.sendall("\r\n".join([*lines, "", ""]).encode() + body)

    def reply(self):
        """The status and the body."""
        with HTTPResponse(self.socket) as response:
            response.begin()
            return response.status, response.read()

    def request(self, method, path, *headers, body=b""):
        self.send(method, path, f"content-length: {len(body)}", *headers, body=body)
        return self.reply()
