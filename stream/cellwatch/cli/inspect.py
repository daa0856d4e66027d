"""`cellwatch inspect`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cellwatch.cli import options
from cellwatch.errors import CellwatchError


def inspect(
    sources: Annotated[
        list[str],
        Argument(
            metavar="FILE...",
            help="Recordings, in any known format; or one MQTT broker, as mqtt://HOST.",
        ),
    ],
    columns: options.Columns = None,
    config: options.CellConfig = options.GROUP,
    seconds: Annotated[float, Option(metavar="S", help="How long to listen to a broker.")] = 30,
) -> None:
    """Show what is understood of recordings or an MQTT broker, without running the estimators."""
    if any(source.lower().startswith(("mqtt://", "mqtts://")) for source in sources):
        from cellwatch.cli import inspect_mqtt

        if sources[1:] or columns or any(value is not None for value in config.flags().values()):
            raise CellwatchError("a broker is inspected alone, with only --seconds and --settings")
        inspect_mqtt.run(sources[0], seconds, config.settings_file)
        return

    from cellwatch.cli.understood import inspect_files

    settings = config.load(input__columns=columns)
    inspect_files(list(map(Path, sources)), settings)
