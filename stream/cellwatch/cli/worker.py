"""`cellwatch worker`."""

import logging
from typing import Annotated

from typer import Option

from cellwatch.cli import options


@options.with_cell
def worker(
    broker: options.Broker = None,
    every: options.Every = None,
    http: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="Of /metrics and /health (default 127.0.0.1:9464)."),
    ] = None,
    reset_state: Annotated[
        bool,
        Option(
            "--reset-state",
            help="Start afresh the cells whose saved state is gone or does not fit the profile.",
        ),
    ] = False,
    settings: options.SettingsFile = None,
    *,
    cell: options.Cell,
) -> None:
    """Turn telemetry on Kafka into estimates, forecasts and alerts. Several share the load."""
    from cellwatch.config.settings import load_settings

    chosen = load_settings(settings, kafka__broker=broker, worker__http=http, every_s=every, **cell)
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.ERROR)
    logging.getLogger("cellwatch").setLevel(logging.INFO)

    from cellwatch.kafka.worker.run import run_worker

    run_worker(chosen, reset_state=reset_state)
