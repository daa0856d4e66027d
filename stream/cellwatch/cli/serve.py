"""`cellwatch serve`."""

import logging
from pathlib import Path
from typing import Annotated

from typer import Option

from cellwatch.cli import options
from cellwatch.cli.dashboard import ADDRESS, Http, TokenFile, read_token
from cellwatch.cli.gateway import Gateway
from cellwatch.cli.notify import HomeAssistant, Urls
from cellwatch.cli.understood import saying_what_was_read

log = logging.getLogger(__name__)

_LOCAL_LINKS = (
    "the links in messages open only on this computer. "
    "For a phone, add --http 0.0.0.0:8050 and set CELLWATCH_DASHBOARD_TOKEN"
)


def serve(
    data: Annotated[Path, Option(metavar="DIR", help="The folder that keeps the site.")],
    http: Http = None,
    notify: Urls = None,
    load: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="A recording to load first. It pages nobody. May be repeated."),
    ] = None,
    every: options.Every = None,
    home_assistant: HomeAssistant = None,
    token_file: TokenFile = None,
    reset_state: Annotated[
        bool, Option("--reset-state", help="Start afresh the cells that do not fit the profile.")
    ] = False,
    gateway: Gateway = options.GROUP,
    config: options.CellConfig = options.GROUP,
) -> None:
    """Watch one site with no Kafka: gateways, estimates, pages and messages in one process."""
    from cellwatch.cli.progress import progress_bar
    from cellwatch.cli.running import log_to_terminal, run_until_stopped
    from cellwatch.errors import CellwatchError

    settings = config.load(
        every_s=every,
        **gateway.flags(),
        notify__urls=notify or None,
        home_assistant__enabled=home_assistant,
    )
    if gateway.mqtt and not (settings.mqtt.sources or settings.home_assistant.enabled):
        raise CellwatchError(
            "--mqtt needs --preset or --topic, or [[mqtt.sources]] in the settings"
        )
    settings.profiles()  # a wrong one is refused before the folder is made
    token = read_token(token_file)
    log_to_terminal()

    from cellwatch.site.run import Service, link_of, opened
    from cellwatch.web.guard import is_loopback
    from cellwatch.web.server import check_exposure, listen, url_of

    async def run() -> None:
        with opened(data, settings, reset_state=reset_state) as ledger:
            site, listener = Service(ledger), listen(http or ADDRESS)
            check_exposure(listener, token)
            ledger.notifier.link_to(link_of(listener))
            if load:
                with saying_what_was_read(), progress_bar("Loading") as progress:
                    loaded = await site.load(load, progress)
                print(loaded.sentence())
            print(f"Dashboard: {url_of(listener)}", flush=True)
            if not ledger.notifier.channels:
                log.warning("alerts show on the pages only. Give --notify URL to be told of them")
            elif is_loopback(listener.getsockname()[0]) and not settings.notify.link:
                log.info(_LOCAL_LINKS)
            await site.run(listener, token)

    run_until_stopped(run())
