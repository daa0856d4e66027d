"""`cellwatch demo`."""

from typing import Annotated

from typer import Option

from cellwatch.cli import options
from cellwatch.cli.dashboard import ADDRESS, Http, read_token


def demo(
    seconds: Annotated[
        float | None,
        Option(min=0, metavar="N", help="Stop once the cells have run live this long."),
    ] = None,
    broker: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="Run through this Kafka, on temporary topics."),
    ] = None,
    http: Http = None,
    config: options.Config = options.GROUP,
) -> None:
    """Watch simulated packs and cells, here and on a live page. Needs no broker."""
    from cellwatch.cli.running import run_until_stopped
    from cellwatch.demo.run import run_in_process, run_through_kafka
    from cellwatch.web.server import listen

    kafka = config.load(kafka__broker=broker).kafka if broker else None
    listener, token = listen(http or ADDRESS, or_any_port=not http), read_token() if http else ""
    if kafka:
        run_until_stopped(run_through_kafka(listener, token, seconds, kafka))
    else:
        run_until_stopped(run_in_process(listener, token, seconds))
