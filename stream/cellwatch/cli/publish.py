"""`cellwatch publish`."""

import sys
from typing import Annotated

from typer import Option

from cellwatch.cli import options
from cellwatch.cli.understood import saying_what_was_read
from cellwatch.errors import CellwatchError


def publish(
    files: options.Files,
    broker: options.Broker = None,
    speed: Annotated[
        float | None,
        Option(metavar="X", help="Keep the recording's pace, X times as fast (default: at once)."),
    ] = None,
    columns: options.Columns = None,
    again: Annotated[
        bool, Option("--again", help="Also send the samples that were published before.")
    ] = False,
    config: options.Config = options.GROUP,
) -> None:
    """Send recordings to Kafka as telemetry."""
    from cellwatch.kafka.client import explained, run_async
    from cellwatch.kafka.topics import ensure_topics
    from cellwatch.sources.files.read import read_files
    from cellwatch.sources.gateways import publish as sending
    from cellwatch.sources.gateways.published import Published, read_stretches

    if speed is not None and not speed > 0:
        raise CellwatchError("--speed must be above 0; 1 is the recording's own pace")
    chosen = config.load(kafka__broker=broker, input__columns=columns)
    kafka, published = chosen.kafka, None
    run_async(ensure_topics(kafka, ["telemetry"]))
    try:
        with explained(kafka):
            earlier = run_async(read_stretches(kafka))
    except CellwatchError as error:  # a gateway's account may reach only the telemetry
        print(f"A recording that is published twice will count twice: {error}", file=sys.stderr)
    else:
        recording = (batch.readings for batch in read_files(files, chosen.input))
        published = Published([] if again else earlier, recording)
    with saying_what_was_read():
        sent = run_async(sending.publish(kafka, read_files(files, chosen.input), speed, published))
    for name, count in (+sent).items():
        print(f"Sent {count:,} messages to {kafka.topic(name)}")
    if published and published.skipped:
        print(
            f"Left out {published.skipped:,} samples that were published before, so that their "
            "cycles do not count twice. --again sends them."
        )
