"""`cellwatch notify`."""

import contextlib
import hashlib
import logging
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from cellwatch.cli import options
from cellwatch.cli.dashboard import ADDRESS
from cellwatch.errors import CellwatchError

if TYPE_CHECKING:
    from cellwatch.config.settings import Settings

Urls = Annotated[
    list[str] | None,
    Option(
        "--notify",
        metavar="URL",
        help="Where messages go, such as ntfy://TOPIC. May be repeated. Or CELLWATCH_NOTIFY_URLS.",
    ),
]
HomeAssistant = Annotated[
    bool | None, Option("--home-assistant", help="Publish each pack to Home Assistant, over MQTT.")
]
_INSTEAD = "Do only this, and exit"
_MOST_HOURS = 366 * 24


def notify(
    broker: options.Broker = None,
    urls: Urls = None,
    data: Annotated[
        Path | None,
        Option(metavar="DIR", help="Keeps unsent messages (default: the user's state folder)."),
    ] = None,
    home_assistant: HomeAssistant = None,
    config: options.Config = options.GROUP,
    test: Annotated[
        bool, Option("--test", help="Send a test. Needs no broker.", rich_help_panel=_INSTEAD)
    ] = False,
    silence: Annotated[
        str | None,
        Option(metavar="ID", help="Silence a pack, a cell or a pattern.", rich_help_panel=_INSTEAD),
    ] = None,
    kind: Annotated[
        str, Option(metavar="NAME", help="Only this kind of alert.", rich_help_panel=_INSTEAD)
    ] = "",
    hours: Annotated[
        float, Option(metavar="N", help="For this long; 0 ends it.", rich_help_panel=_INSTEAD)
    ] = 24.0,
) -> None:
    """Tell people of the alerts on Kafka. Also sends a test, or silences an alert."""
    settings = config.load(
        kafka__broker=broker, notify__urls=urls or None, home_assistant__enabled=home_assistant
    )
    if test and silence:
        raise CellwatchError("give either --test or --silence")
    if test:
        _test(settings)
    elif silence:
        _silence(data or _default_folder(settings), silence, kind, hours)
    else:
        _follow(settings, data or _default_folder(settings))


def _default_folder(settings: "Settings") -> Path:
    import platformdirs

    identity = f"{settings.kafka.broker} {settings.kafka.prefix}".encode()
    name = hashlib.blake2b(identity, digest_size=6).hexdigest()
    return platformdirs.user_state_path("cellwatch") / f"notify-{name}"


def _test(settings: "Settings") -> None:
    import asyncio

    from cellwatch.notify.channel import channels_of
    from cellwatch.notify.notifier import send_test
    from cellwatch.notify.wording import Writer

    writer = Writer(settings.notify.site, settings.notify.link or "")
    print(asyncio.run(send_test(channels_of(settings.notify.all_routes()), writer)))


def _silence(folder: Path, pattern: str, kind: str, hours: float) -> None:
    from cellwatch.config.notify import Silence
    from cellwatch.notify.database import Database
    from cellwatch.notify.silences import Silences
    from cellwatch.notify.wording import KINDS

    if kind and kind not in KINDS:
        raise CellwatchError(f"--kind must be one of {', '.join(KINDS)}")
    if not 0 <= hours <= _MOST_HOURS:
        raise CellwatchError(f"--hours must be from 0 to {_MOST_HOURS}")
    with contextlib.closing(Database(folder, None)) as database:
        silences, now = Silences(database), time.time()
        silences.put(Silence(pattern, kind, now + 3600 * hours), now)
        active = silences.active(now)
    for one in active:
        until = time.strftime("%Y-%m-%d %H:%M %Z", time.localtime(one.until))
        print(f"Silenced until {until}: {one.kind or 'every alert'} of {one.id!r}")
    if not active:
        print("Nothing is silenced.")


def _follow(settings: "Settings", folder: Path) -> None:
    from cellwatch.cli.running import log_to_terminal, run_until_stopped
    from cellwatch.notify.channel import NO_URL, channels_of
    from cellwatch.notify.database import Database
    from cellwatch.notify.home_assistant import publishing
    from cellwatch.notify.notifier import Notifier
    from cellwatch.notify.tasks import first_to_end
    from cellwatch.notify.topics import follow

    channels = channels_of(settings.notify.all_routes())
    if not channels and not settings.home_assistant.enabled:
        raise CellwatchError(NO_URL)
    log_to_terminal()
    with contextlib.closing(Database(folder, "notify")) as database:
        notifier = Notifier(database, channels, settings)
        notifier.link_to(f"http://{ADDRESS}/")
        logging.getLogger(__name__).info("unsent messages and silences are kept in %s", folder)
        with publishing(settings, notifier):
            following = follow(settings.kafka, database, notifier)
            run_until_stopped(first_to_end(following, notifier.run()))
