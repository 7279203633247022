"""What the peers share: a cached virtual environment, and child processes that end with the benchmark."""

import http.client
import os
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from zigzag_cli.load.apis import Api

_START_PATIENCE_S = 120


class PeerError(Exception):
    pass


class Peer:
    """A `with` block starts it. Its data is scratch, so the block's end kills it."""

    name: str
    packages: tuple[str, ...]
    api: Api

    def __init__(self, root: Path) -> None:
        self.root = root
        self._children: list[subprocess.Popen] = []

    @classmethod
    def venv(cls) -> Path:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "zigzag/peers" / cls.name.lower()

    @classmethod
    def is_installed(cls) -> bool:
        stamp = cls.venv() / "installed"
        return stamp.exists() and stamp.read_text() == " ".join(cls.packages)

    @classmethod
    def install(cls) -> None:
        if not cls.is_installed():
            subprocess.run([sys.executable, "-m", "venv", "--clear", cls.venv()], check=True)
            subprocess.run([cls.venv() / "bin/pip", "install", "--quiet", *cls.packages], check=True, stdout=sys.stderr)
            (cls.venv() / "installed").write_text(" ".join(cls.packages))

    def __enter__(self) -> Self:
        if not self.is_installed():
            raise PeerError(f"{self.name} isn't installed in {self.venv()}.")
        (self.root / "log").mkdir(parents=True)
        try:
            self._start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for child in self._children:
            child.kill()
            child.wait()

    def pids(self) -> dict[str, list[int]]:
        return {"servers": [child.pid for child in self._children]}

    def _start(self) -> None:
        raise NotImplementedError

    @property
    def _environment(self) -> dict[str, str]:
        """Bare, to keep the caller's cloud credentials, proxies and settings out."""
        return {
            "HOME": str(self.root),
            "PATH": os.defpath,
            "AWS_EC2_METADATA_DISABLED": "true",
            "EVENTLET_NO_GREENDNS": "yes",
        }

    def _spawn(self, name: str, command: list, piped: bool = False) -> subprocess.Popen:
        with (self.root / "log" / name).open("wb") as log:
            stdin, stdout = (subprocess.PIPE, subprocess.PIPE) if piped else (subprocess.DEVNULL, log)
            child = subprocess.Popen(
                command, cwd=self.root, env=self._environment, stdin=stdin, stdout=stdout, stderr=log, text=True
            )
        self._children.append(child)
        return child

    def _wait_for(self, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _START_PATIENCE_S
        while not condition():
            if time.monotonic() > deadline or any(child.poll() is not None for child in self._children):
                raise self._failure("didn't start")
            time.sleep(0.2)

    def _failure(self, what: str) -> PeerError:
        newest = max((self.root / "log").iterdir(), key=lambda log: log.stat().st_mtime)
        return PeerError(f"{self.name} {what}. {newest.name} logged: {newest.read_text(errors='replace')[-400:]}")

    def _put(self, key: str = "", body: bytes = b"") -> int:
        """Write an object, or with no key the bucket. Returns the status, or 0 if nothing answers."""
        url = urlsplit(f"{self.api.url}/{key}".rstrip("/"))
        headers = dict(line.split(": ", 1) for line in self.api.authenticate("PUT", url.netloc, url.path).splitlines())
        try:
            with closing(http.client.HTTPConnection(url.netloc, timeout=30)) as connection:
                connection.request("PUT", url.path, body, headers)
                return connection.getresponse().status
        except (OSError, http.client.HTTPException):
            return 0
