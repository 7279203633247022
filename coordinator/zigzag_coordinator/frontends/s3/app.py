"""Takes an S3 request through its steps: who sent it, what it asks, whether they may, and then the handler."""

from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from zigzag_coordinator.frontends.backend import Backend
from zigzag_coordinator.frontends.s3 import replies
from zigzag_coordinator.frontends.s3.auth.callers import authenticate
from zigzag_coordinator.frontends.s3.call import Call
from zigzag_coordinator.frontends.s3.operations import cors, forms
from zigzag_coordinator.frontends.s3.request import S3Request, bucket_of
from zigzag_coordinator.frontends.s3.routes import route


def create_s3_app(backend: Backend) -> ASGIApp:
    async def answer(scope: Scope, receive: Receive) -> Response:
        http, domain = Request(scope, receive), backend.domain
        bucket = bucket_of(scope, domain)  # CORS comes first, so that a page can see why its request can't be parsed.
        replies.add_to_reply(scope, cors.VARY)
        if http.method == "OPTIONS":
            return await cors.preflight(backend.buckets, bucket, http)
        replies.add_to_reply(scope, await cors.reply_headers(backend.buckets, bucket, http))
        request = S3Request.parse(scope, domain)
        caller = await authenticate(backend.keyring, request)
        found = route(request)
        call = await Call.open(backend, request, caller, http, found.action)
        if found.asks_later:
            if found.handler is not forms.post_object:  # Its key is in its body too.
                call.permit.require_chance(found.action, request.key)
        else:
            await call.permit.admit(backend, found.action, call.subject)
        return await found.handler(call)

    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        await replies.finish(await answer(scope, receive), scope)(scope, receive, send)

    return app
