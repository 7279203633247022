"""Puts the native API together: authentication, routes, errors and OpenAPI."""

import json
from collections.abc import Callable, Coroutine
from importlib.metadata import version
from typing import Any, NoReturn

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.routing import APIRoute
from starlette.convertors import PathConvertor, register_url_convertor
from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.routing import Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from zigzag_client.models import ErrorBody
from zigzag_common.errors import InvalidArgumentError, ServiceError
from zigzag_common.server.bodies import read_body
from zigzag_coordinator.frontends.backend import Backend
from zigzag_coordinator.frontends.http import NO_STORE, check_query, error_headers
from zigzag_coordinator.frontends.native import (
    administration,
    buckets,
    keys,
    objects,
    protection,
    repair_plan,
    sessions,
)
from zigzag_coordinator.frontends.native.auth import admit
from zigzag_coordinator.objects.compute import compute

DOCS_PATH, _OPENAPI = "/v1/docs", "/v1/openapi.json"
_OPEN_PATHS = ("/v1/health", _OPENAPI)
_MAX_JSON_BYTES = 1 << 20


class _Text(PathConvertor):
    regex = "(?s:.*)"  # Starlette's own `path` stops at a line break.


class _BoundedRoute(APIRoute):
    """Reads a JSON body as every other is read. FastAPI would take any size, wait for ever, and not count the bytes."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handler = super().get_route_handler()

        async def with_whole_body(request: Request) -> Response:
            body = await read_body(request, _MAX_JSON_BYTES)
            await compute(len(body), _require_text, body)

            async def replay() -> Message:
                return {"type": "http.request", "body": body}

            return await handler(Request(request.scope, replay))

        return with_whole_body if self.body_field else handler


def create_native_app(backend: Backend) -> ASGIApp:
    register_url_convertor("text", _Text())
    api = FastAPI(
        title="Zigzag Store",
        version=version("zigzag-store"),
        docs_url=None,  # It would run another site's scripts on the console's origin.
        openapi_url=_OPENAPI,
        redoc_url=None,
        redirect_slashes=False,
        responses={"default": {"model": ErrorBody, "description": "A failure"}},
        exception_handlers={
            Exception: _leave_to_request_scope,
            RequestValidationError: _invalid,
            HTTPException: _no_route,
        },
    )
    api.router.route_class = _BoundedRoute
    short_cut = objects.add_routes(api, backend)
    for routes in buckets, protection, keys, administration:
        routes.add_routes(api, backend)
    repair_plan.add_routes(api)
    sessions.add_routes(api)
    _declare_basic_auth(api)

    async def authenticated(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["path"] not in _OPEN_PATHS:
            scope["permit"] = await admit(backend, scope)
        check_query(scope["query_string"])
        if handler := short_cut(scope):
            await (await handler(Request(scope, receive)))(scope, receive, send)
            return

        async def send_uncached(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).setdefault("cache-control", "no-store")
            await send(message)

        if scope["method"] == "HEAD" and "HEAD" not in _methods_of(api, scope["path"]):
            scope = {**scope, "method": "GET"}  # The server still knows, and sends no body.
        await api(scope, receive, send_uncached)

    return authenticated


def render_error(error: ServiceError, scope: Scope) -> Response:
    headers = error_headers(error)
    if error.status == 304:
        return Response(status_code=304, headers=headers)
    if error.status == 401:
        # For Basic, a browser would put its own dialog over the console.
        scheme = "Session" if sessions.HEADER in Headers(scope=scope) else "Basic"
        headers["www-authenticate"] = f'{scheme} realm="Zigzag Store", charset="UTF-8"'
    return _error_response(error.status, error.code, str(error), headers)


def _require_text(body: bytes) -> None:
    """JSON can spell half of a surrogate pair, which no UTF-8 holds."""
    try:
        json.dumps(json.loads(body), ensure_ascii=False).encode()
    except UnicodeEncodeError:
        raise InvalidArgumentError("The body has a string that isn't valid Unicode.") from None
    except (ValueError, RecursionError):
        return  # FastAPI says what is wrong with it.


def _error_response(status: int, code: str, message: str, headers: dict[str, str]) -> Response:
    return JSONResponse({"code": code, "message": message}, status, {"x-zigzag-error": code, **headers})


async def _leave_to_request_scope(_: Request, error: Exception) -> NoReturn:
    raise error


async def _invalid(_: Request, error: RequestValidationError) -> NoReturn:
    problem = error.errors()[0]
    raise InvalidArgumentError(f"Bad {' '.join(map(str, problem['loc']))}: {problem['msg']}.")


async def _no_route(request: Request, error: HTTPException) -> Response:
    path, headers = request.scope["path"], dict(NO_STORE)
    if error.status_code == 405:  # Starlette would name the methods of only the first route with this path.
        methods = _methods_of(request.app, path)
        headers["allow"] = ", ".join(sorted(methods | {"HEAD"} if "GET" in methods else methods))
    message = f"{error.detail}: {request.method} {path[:200]!r}. See {DOCS_PATH}."
    return _error_response(error.status_code, error.detail.title().replace(" ", ""), message, headers)


def _methods_of(api: FastAPI, path: str) -> set[str]:
    routes = (route for route in api.routes if isinstance(route, Route) and route.path_regex.match(path))
    return {method for route in routes for method in route.methods or ()}


def _declare_basic_auth(api: FastAPI) -> None:
    generate = api.openapi

    def openapi() -> dict[str, Any]:
        schema = generate()
        schema["components"]["securitySchemes"] = {"keys": {"type": "http", "scheme": "basic"}}
        return schema | {"security": [{"keys": []}]}

    api.openapi = openapi  # type: ignore[method-assign]
