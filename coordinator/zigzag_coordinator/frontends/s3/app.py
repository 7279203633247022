"""Takes an S3 request through its steps: who sent it, what it asks, whether they may, and then the handler."""

from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from zigzag_coordinator.frontends.backend import Backend
from zigzag_coordinator.frontends.permissions import Action, authorize, authorize_versions
from zigzag_coordinator.frontends.s3 import replies
from zigzag_coordinator.frontends.s3.auth.callers import authenticate
from zigzag_coordinator.frontends.s3.call import Call
from zigzag_coordinator.frontends.s3.operations import cors
from zigzag_coordinator.frontends.s3.request import S3Request, bucket_of
from zigzag_coordinator.frontends.s3.routes import route


def create_s3_app(backend: Backend) -> ASGIApp:
    async def answer(scope: Scope, receive: Receive) -> Response:
        http, domain = Request(scope, receive), backend.domain
        bucket = bucket_of(scope, domain)  # CORS comes first, so that a page can see why its request can't be parsed.
        replies.add_to_reply(scope, cors.VARY)
        if http.method == "OPTIONS":
            return await cors.preflight(backend.objects, bucket, http)
        replies.add_to_reply(scope, await cors.reply_headers(backend.objects, bucket, http))
        request = S3Request.parse(scope, domain)
        caller = await authenticate(backend.keyring, request)
        action, handler = route(request)
        await authorize(backend.objects, caller.key, action, request.bucket or None)
        if action is Action.READ and ("versionId" if request.key else "versions") in request.query:
            await authorize_versions(backend.objects, caller.key, request.bucket)
        return await handler(Call(backend, request, caller, http))

    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        await replies.finish(await answer(scope, receive), scope)(scope, receive, send)

    return app
