"""`cellwatch dashboard`."""

import os
from pathlib import Path
from typing import Annotated

from typer import Option

from cellwatch.cli import options
from cellwatch.errors import CellwatchError, file_errors

ADDRESS = "127.0.0.1:8050"
Http = Annotated[str | None, Option(metavar="HOST:PORT", help=f"The page (default {ADDRESS}).")]
TokenFile = Annotated[
    Path | None, Option(help="Holds the access token. Or set CELLWATCH_DASHBOARD_TOKEN.")
]


def dashboard(
    broker: options.Broker = None,
    http: Http = None,
    token_file: TokenFile = None,
    max_cells: Annotated[
        int, Option(min=1, help="Past this many cells, the longest unheard is dropped.")
    ] = 100_000,
    data: Annotated[
        Path | None,
        Option(metavar="DIR", help="Where the history is kept (default: the user's data folder)."),
    ] = None,
    history_mb: Annotated[int, Option(min=1, help="The history is thinned to this size.")] = 2000,
    read_only: Annotated[
        bool, Option("--read-only", help="Offer no way to mark a cell replaced.")
    ] = False,
    config: options.Config = options.GROUP,
) -> None:
    """Serve live pages of all the workers' packs and cells, and a JSON API."""
    import time

    from cellwatch.cli.running import run_until_stopped
    from cellwatch.web.feed import follow
    from cellwatch.web.fleet_view import FleetView
    from cellwatch.web.kafka_actions import KafkaActions
    from cellwatch.web.keeper import keeping
    from cellwatch.web.server import check_exposure, listen, serving, url_of

    settings = config.load(kafka__broker=broker)
    # The workers may have theirs from flags, so a default says nothing of what they use.
    profiles = settings.profiles() if "profile" in settings.model_fields_set else None
    view = FleetView(time.time, max_cells, settings.silent_after_s(), profiles)
    token, listener = read_token(token_file), listen(http or ADDRESS)
    check_exposure(listener, token)

    async def serve() -> None:
        kafka = settings.kafka
        async with keeping(kafka, view, data, history_mb) as keeper:
            actions = None if read_only else KafkaActions(kafka, view, keeper.partitions)
            async with serving(view, listener, token, history=keeper.history, actions=actions):
                print(f"Dashboard: {url_of(listener)}\nHistory: {keeper.place}", flush=True)
                await follow(kafka, view, keeper=keeper)

    run_until_stopped(serve())


def read_token(path: Path | None = None) -> str:
    token = os.environ.get("CELLWATCH_DASHBOARD_TOKEN", "").strip()
    if path:
        with file_errors(f"read {path}"):
            token = path.read_text(encoding="utf-8-sig", errors="replace").strip()
        if not token:
            raise CellwatchError(f"the token file {path} is empty")
    if not all("!" <= letter <= "~" for letter in token):
        raise CellwatchError("the dashboard's token must be printable ASCII with no spaces")
    return token
