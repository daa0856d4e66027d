"""`cellwatch worker`."""

from typing import Annotated

from typer import Option

from cellwatch.cli import options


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
    config: options.CellConfig = options.GROUP,
) -> None:
    """Turn telemetry on Kafka into estimates, forecasts and alerts. Several share the load."""
    from cellwatch.cli.running import log_to_terminal

    chosen = config.load(kafka__broker=broker, worker__http=http, every_s=every)
    log_to_terminal()

    from cellwatch.kafka.worker.run import run_worker

    run_worker(chosen, reset_state=reset_state)
