"""A TCP proxy on loopback that cuts or damages what passes through it, on cue."""

import socket
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import urlsplit


@dataclass(frozen=True)
class Damage:
    """What happens to one direction of a connection. Positions count from its first byte, headers included."""

    cut_at: int | None = None
    flip_at: int | None = None
    before_cut: Callable[[], object] = lambda: None


INTACT = Damage()


class Proxy:
    def __init__(self, upstream, tls=None):
        url = urlsplit(upstream)
        self._upstream, self._tls = (url.hostname, url.port), tls
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._script = deque()
        self.endpoint = f"{'https' if tls else 'http'}://127.0.0.1:{self._listener.getsockname()[1]}"
        self.connection_count = 0
        threading.Thread(target=self._accept, daemon=True).start()

    def next_connection(self, request=INTACT, reply=INTACT):
        self._script.append((request, reply))

    def close(self):
        hang_up(self._listener)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                self.connection_count += 1
                damage = self._script.popleft() if self._script else (INTACT, INTACT)
                threading.Thread(target=self._serve, args=(client, *damage), daemon=True).start()

    def _serve(self, accepted, request_damage, reply_damage):
        with (
            suppress(OSError),
            self._tls.wrap_socket(accepted, server_side=True) if self._tls else accepted as client,
            socket.create_connection(self._upstream) as server,
        ):
            requests = threading.Thread(target=relay, args=(client, server, request_damage), daemon=True)
            requests.start()
            relay(server, client, reply_damage)
            requests.join()


def relay(source, sink, damage):
    position = 0
    with suppress(OSError):
        while data := bytearray(source.recv(1 << 18)):
            if damage.flip_at is not None and 0 <= damage.flip_at - position < len(data):
                data[damage.flip_at - position] ^= 1
            if damage.cut_at is not None and damage.cut_at - position < len(data):
                sink.sendall(data[: damage.cut_at - position])
                damage.before_cut()
                break
            sink.sendall(data)
            position += len(data)
    hang_up(source)
    hang_up(sink)


def hang_up(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
