"""`cellwatch broker`."""

import contextlib
import signal
import tempfile
from pathlib import Path
from typing import Annotated

from typer import Option


def broker(
    port: Annotated[int, Option(min=0, max=65535, help="On 127.0.0.1; 0 picks a free one.")] = 9092,
    folder: Annotated[
        Path | None,
        Option("--dir", metavar="DIR", help="Keep the data here. By default it goes on exit."),
    ] = None,
) -> None:
    """Run a local Apache Kafka in the foreground. Needs Java 17, and Maven the first time."""
    from cellwatch.kafka.local import LocalBroker

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
        kept = f"Its data is in {folder}." if folder else "Its data is deleted on exit (see --dir)."
        folder = folder or Path(stack.enter_context(tempfile.TemporaryDirectory("", "cellwatch-")))
        local = stack.enter_context(LocalBroker(folder, port))
        print(f"Apache Kafka is ready on {local.address}. {kept} Ctrl-C stops it.", flush=True)
        if local.process and local.process.wait() not in (0, 130, 143):  # 128 + SIGINT, SIGTERM
            raise local.failure()
