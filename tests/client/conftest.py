"""Every test that takes `connect` or `sdk` runs twice: on `Client`, and on `AsyncClient` behind a blocking face."""

import asyncio
import inspect
import socket
from contextlib import ExitStack, closing, contextmanager

import pytest

from tests.client.proxy import Proxy
from zigzag_client import AsyncClient, Client


class Awaited:
    """Runs whatever the wrapped object returns to completion, be it a coroutine, an iterator or a context manager."""

    def __init__(self, target, runner):
        self._target, self._runner = target, runner

    def __getattr__(self, name):
        attribute = getattr(self._target, name)
        if not inspect.ismethod(attribute):
            return attribute
        return lambda *args, **kwargs: self._resolve(attribute(*args, **kwargs))

    def __iter__(self):
        return self._iterate(aiter(self._target))

    def _resolve(self, result):
        if inspect.iscoroutine(result):
            return self._run(result)
        return self._iterate(result) if inspect.isasyncgen(result) else self._enter(result)

    def _run(self, awaitable):
        return self._runner.get_loop().run_until_complete(awaitable)

    def _iterate(self, iterator):
        while (item := self._run(anext(iterator, None))) is not None:
            yield item

    @contextmanager
    def _enter(self, manager):
        entered = self._run(manager.__aenter__())
        try:
            yield Awaited(entered, self._runner)
        finally:
            self._run(manager.__aexit__(None, None, None))


@pytest.fixture(params=["blocking", "asyncio"])
def make_client(request):
    with ExitStack() as stack:
        runner = stack.enter_context(asyncio.Runner())

        def make(*args, **kwargs):
            if request.param == "blocking":
                return stack.enter_context(Client(*args, **kwargs))
            client = Awaited(AsyncClient(*args, **kwargs), runner)
            stack.callback(client.aclose)
            return client

        yield make


@pytest.fixture
def connect(make_client, shared_cluster):
    def connect(endpoint=shared_cluster.endpoint, **options):
        return make_client(endpoint, shared_cluster.access_key, shared_cluster.secret_key, **options)

    return connect


@pytest.fixture
def sdk(connect):
    return connect()


@pytest.fixture
def proxy(shared_cluster):
    with closing(Proxy(shared_cluster.endpoint)) as proxy:
        yield proxy


@pytest.fixture
def refusing_endpoint():
    with socket.socket() as reserved:  # Bound, so that no one else takes the port, but not listening.
        reserved.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{reserved.getsockname()[1]}"


@pytest.fixture
def client(shared_cluster):
    """A plain client, to set the scene and to look at the outcome."""
    return shared_cluster.client
