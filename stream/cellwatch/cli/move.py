"""`cellwatch move`."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

from cellwatch.cli import options


def move(
    data: Annotated[Path, Option(metavar="DIR", help="The folder of a site that is stopped.")],
    broker: options.Broker = None,
    config: options.CellConfig = options.GROUP,
) -> None:
    """Copy a site's state to Kafka, so that workers carry on where `serve` stopped."""
    from cellwatch.kafka import move as moving
    from cellwatch.kafka.client import run_async
    from cellwatch.site.run import opened
    from cellwatch.site.store import lines_of

    settings = config.load(kafka__broker=broker)
    with opened(data, settings, create=False) as ledger:
        ledger.recover()
        records = partial(lines_of, ledger.database)
        partitions = run_async(moving.move(settings.kafka, ledger.store.state(), records))
        print(
            f"Moved {len(ledger.engine):,} cells to the {partitions} partitions of "
            f"{settings.kafka.topic('state')}. Start the workers with the same profile. "
            f"{data} is as it was."
        )
