"""Hands each request on the coordinator's port to its front end."""

from starlette.types import ASGIApp, Receive, Scope, Send

from zigzag_coordinator.frontends.backend import Backend
from zigzag_coordinator.frontends.internal import create_internal_app
from zigzag_coordinator.frontends.native.app import create_native_app, render_error
from zigzag_node.protocol.messages import HEARTBEAT_PATH
from zigzag_node.runtime.requests import RequestScope


def create_app(backend: Backend) -> ASGIApp:
    internal = RequestScope(create_internal_app(backend.signer, backend.admission.heartbeat))
    native = RequestScope(create_native_app(backend), render_error)

    async def dispatch(scope: Scope, receive: Receive, send: Send) -> None:
        await (internal if scope["path"] == HEARTBEAT_PATH else native)(scope, receive, send)

    return dispatch
