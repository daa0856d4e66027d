"""What a person can do from the pages. Whoever runs the server says how each thing is done."""

from collections.abc import Awaitable, Collection, Sequence
from typing import Annotated, Protocol, TypeVar

import msgspec
from aiohttp import web

from cellwatch.alerts.record import SEVERITY
from cellwatch.config.notify import Silence
from cellwatch.errors import CellwatchError
from cellwatch.model.events import Replacement
from cellwatch.web.fleet_view import FleetView
from cellwatch.web.guard import Refusal, json_response

SILENCE, REPLACE, TEST = "silence", "replace", "test"
LONGEST_SILENCE_S = 366 * 86400

T = TypeVar("T")


class Actions(Protocol):
    """Each returns once it is safe, or raises a CellwatchError, which the page shows."""

    @property
    def offered(self) -> Collection[str]:
        """Those of SILENCE, REPLACE and TEST that work here. The others are never called."""

    def silences(self) -> Sequence[Silence]: ...

    async def silence(self, silence: Silence) -> None:
        """It replaces any of the same id and kind, so one that is over ends that."""

    async def replace(self, event: Replacement) -> None:
        """Feed the `replaced` event. Its time is a little ahead of the gateway's own clock."""

    async def send_test(self) -> str:
        """Returns a sentence that says where the message went."""


class _Silencing(msgspec.Struct, forbid_unknown_fields=True):
    id: str
    seconds: Annotated[float, msgspec.Meta(ge=0, le=LONGEST_SILENCE_S)]
    kind: str = ""


class _Replacing(msgspec.Struct, forbid_unknown_fields=True):
    cell_id: str | None = None
    pack_id: str | None = None


def action_routes(view: FleetView, actions: Actions | None) -> list[web.RouteDef]:
    def able_to(action: str) -> Actions:
        if actions is None or action not in actions.offered:
            raise Refusal(404, f"this server does not offer the action '{action}'")
        return actions

    async def listed(request: web.Request) -> web.Response:
        offered = [a for a in (SILENCE, REPLACE, TEST) if actions and a in actions.offered]
        silences = actions.silences() if actions and SILENCE in offered else ()
        going_on = [silence._asdict() for silence in silences if silence.until > view.clock()]
        return json_response({"offered": offered, "silences": going_on})

    async def silence(request: web.Request) -> web.Response:
        doer, asked = able_to(SILENCE), await _body(request, _Silencing)
        if asked.kind and asked.kind not in SEVERITY:
            raise Refusal(400, f"kind must be empty, or one of {', '.join(SEVERITY)}")
        if asked.seconds and asked.id not in view.packs and asked.id not in view.cells:
            raise Refusal(404, "no pack or cell with this id has been seen")
        made = Silence(asked.id, asked.kind, view.clock() + asked.seconds)
        await _done(doer.silence(made))
        return json_response(made._asdict())

    async def replace(request: web.Request) -> web.Response:
        doer, asked = able_to(REPLACE), await _body(request, _Replacing)
        if (asked.cell_id is None) == (asked.pack_id is None):
            raise Refusal(400, "give either cell_id or pack_id")
        owner, of_pack = asked.pack_id or asked.cell_id or "", asked.pack_id is not None
        if (time := view.time_for_event(owner, of_pack)) is None:
            raise Refusal(404, f"no {'pack' if of_pack else 'cell'} with this id has been seen")
        await _done(doer.replace(Replacement(owner, time, of_pack)))
        return json_response({"pack_id" if of_pack else "cell_id": owner, "time": time})

    async def test(request: web.Request) -> web.Response:
        return json_response({"message": await _done(able_to(TEST).send_test())})

    return [
        web.get("/api/v1/actions", listed),
        web.post("/api/v1/silence", silence),
        web.post("/api/v1/replaced", replace),
        web.post("/api/v1/test-message", test),
    ]


async def _body(request: web.Request, shape: type[T]) -> T:
    try:
        return msgspec.json.decode(await request.read(), type=shape)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise Refusal(400, f"the body is not the JSON that this route takes: {error}") from None


async def _done(action: Awaitable[T]) -> T:
    try:
        return await action
    except CellwatchError as error:
        raise Refusal(503, str(error)) from error
