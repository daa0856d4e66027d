"""`cellwatch bridge`."""

from cellwatch.cli import options
from cellwatch.cli.gateway import Gateway
from cellwatch.errors import CellwatchError


def bridge(
    gateway: Gateway = options.GROUP,
    broker: options.Broker = None,
    config: options.Config = options.GROUP,
) -> None:
    """Forward telemetry from MQTT gateways to Kafka."""
    from cellwatch.cli.running import log_to_terminal, run_until_stopped
    from cellwatch.sources.gateways.mqtt.bridge import run_bridge

    chosen = config.load(kafka__broker=broker, **gateway.flags())
    if not chosen.mqtt.sources:
        raise CellwatchError(
            "nothing to listen to: give --preset or --topic, or [[mqtt.sources]] in the settings. "
            f"`cellwatch inspect mqtt://{chosen.mqtt.broker}` prints them"
        )
    log_to_terminal()
    run_until_stopped(run_bridge(chosen))
