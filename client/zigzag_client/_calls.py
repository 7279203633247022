"""What all of the SDK's operations stand on."""

from zigzag_client import _wire as wire
from zigzag_client._session import Call, Session
from zigzag_client._upload import prepare_upload


class Calls:
    def __init__(self, session: Session) -> None:
        self._session = session

    async def _json_call(self, method: str, path: str, body: bytes) -> Call:
        upload = await prepare_upload(self._session.driver, body, None)
        return Call(method, path, {"content-type": "application/json"}, upload)

    async def _json(self, model: type[wire.Model], call: Call) -> wire.Model:
        _, content = await self._session.fetch(call)
        return wire.parse_json(model, content)
