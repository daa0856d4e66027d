"""Running a command until it ends or is told to stop, and its log meanwhile."""

import asyncio
import contextlib
import logging
import signal
from collections.abc import Coroutine
from typing import Any


def log_to_terminal() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.ERROR)
    logging.getLogger("cellwatch").setLevel(logging.INFO)


def run_until_stopped(work: Coroutine[Any, Any, object]) -> None:
    """Ctrl-C and SIGTERM both cancel it, so that it cleans up, and neither is an error."""

    async def main() -> None:
        task = asyncio.ensure_future(work)
        with contextlib.suppress(NotImplementedError):  # Windows
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
        await task

    with contextlib.suppress(KeyboardInterrupt, asyncio.CancelledError):
        asyncio.run(main())
