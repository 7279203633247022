"""A TCP relay on loopback that records what passes, and can be unplugged."""

import socket
import threading
from contextlib import suppress

from tests.client.proxy import hang_up


class Tap:
    def __init__(self, process):
        self._upstream = "127.0.0.1", process.options["port"]
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"{process.url.rpartition(':')[0]}:{self._listener.getsockname()[1]}"
        self.streams = []  # The bytes of each direction of each connection.
        self.plugged = True
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.plugged = False
        hang_up(self._listener)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=self._listener.accept()[:1], daemon=True).start()

    def _serve(self, client):
        with suppress(OSError), client, socket.create_connection(self._upstream) as server:
            requests = threading.Thread(target=self._relay, args=(client, server), daemon=True)
            requests.start()
            self._relay(server, client)
            requests.join()

    def _relay(self, source, sink):
        self.streams.append(stream := bytearray())
        with suppress(OSError):
            while (data := source.recv(1 << 18)) and self.plugged:
                stream += data
                sink.sendall(data)
        hang_up(source)
        hang_up(sink)
