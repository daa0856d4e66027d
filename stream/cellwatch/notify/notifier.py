"""From records to messages: what is worth telling, and delivering it."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence

import orjson

from cellwatch.config.settings import Settings
from cellwatch.errors import CellwatchError
from cellwatch.model.durations import MINUTES, duration
from cellwatch.model.life import finite
from cellwatch.model.records import Record
from cellwatch.notify.channel import NO_URL, Channel
from cellwatch.notify.database import Database
from cellwatch.notify.presence import Presence
from cellwatch.notify.silences import Silences
from cellwatch.notify.tasks import in_thread
from cellwatch.notify.unsent import Queue, Unsent
from cellwatch.notify.wording import Message, Notice, Writer
from cellwatch.verdict.members import retired_with
from cellwatch.verdict.wordings import SILENT

log = logging.getLogger(__name__)

_TICK_S = 0.5
_REMEMBERED_S = 30 * 86_400  # an alert that is over, in case it is delivered again
_TABLES = (
    # `state` is held (firing, and nobody told yet), told or over.
    """CREATE TABLE IF NOT EXISTS episodes (
        id TEXT PRIMARY KEY, subject TEXT, time REAL, state TEXT, changed REAL, notice BLOB
    )""",
    "CREATE INDEX IF NOT EXISTS episodes_firing ON episodes (subject) WHERE state != 'over'",
)
_FIRING = "SELECT id, state, notice FROM episodes WHERE subject = ? AND state != 'over'"


class Notifier:
    """`take` and `forget` write in their caller's transaction. `run` makes its own."""

    def __init__(
        self,
        database: Database,
        channels: Sequence[Channel],
        settings: Settings,
        clock: Callable[[], float] = time.time,
        monotonic: Callable[[], float] = time.monotonic,
    ) -> None:
        self.writer = Writer(settings.notify.site, settings.notify.link or "")
        self.channels = channels
        self.silences = Silences(database)
        self.unsent = Unsent(database, channels, settings.notify)
        self.on_try: Callable[[str], None] = lambda outcome: None
        self.on_live_pack: Callable[[Record], None] = lambda record: None
        self._database, self._db = database, database.connection
        self._clock, self._monotonic = clock, monotonic
        self.presence = Presence(database, settings.notify.history_s)
        self._silent_s = settings.silent_after_s()
        self._listening_since = math.inf
        database.define(*_TABLES)
        held = self._db.execute("SELECT subject FROM episodes WHERE state = 'held'")
        self._held = {subject for (subject,) in held}
        self._pruned_at = -math.inf

    def link_to(self, pages: str) -> None:
        """The address of the pages, unless the settings give one."""
        self.writer = self.writer._replace(link=self.writer.link or pages)

    def take(self, streams: Mapping[str, Sequence[Record]], *, loading: bool = False) -> None:
        """Of the past, only what still fires when its pack is next heard live is ever told."""
        packs = _latest(streams.get("packs", ()), "pack_id")
        for alert in streams.get("alerts", ()):
            self._take_alert(alert, packs, loading)
        if loading:
            return
        for pack_id, record in packs.items():
            if self._hear(pack_id, True, finite(record["time"])):
                self.on_live_pack(record)
        for cell_id, record in _latest(streams.get("estimates", ()), "cell_id").items():
            if not self.presence.in_pack(cell_id):
                self._hear(cell_id, False, finite(record["time"]))

    def forget(self, cell_id: str) -> None:
        """A cell is retired, and if it is a pack's first, that pack. Neither is then silent."""
        for name in retired_with(cell_id):
            self.presence.forget(name)

    def firing(self, subject: str) -> list[Notice]:
        return [_loaded(saved) for _, _, saved in self._db.execute(_FIRING, (subject,))]

    def start_listening(self) -> None:
        """Silence counts from here: what was sent while we were away may be on its way."""
        self._listening_since = min(self._listening_since, self._monotonic())

    def check_silence(self) -> None:
        now, since = self._clock(), self._monotonic() - self._silent_s
        unheard = self.presence.unheard(since) if self._listening_since < since else ()
        said = f"Nothing has been heard from it for {duration(self._silent_s, MINUTES)}."
        notices = [self._of_silence(name, said) for name in unheard]
        if notices := [notice for notice in notices if not self.silences.cover(notice, now)]:
            with self._database.transaction():
                for notice in notices:
                    self._mark_silent(notice)

    async def run(self) -> None:
        """Until it is cancelled, or the file cannot be written."""
        sending: dict[str, asyncio.Task[None]] = {}
        checked_at = -math.inf
        try:
            while True:
                if (now := self._monotonic()) - checked_at >= min(5, self._silent_s / 10):
                    checked_at = now
                    self.check_silence()
                    self._prune(now)
                # A task for each channel, so that one that hangs does not hold up the others.
                for queue in self.unsent.queues:
                    if (task := sending.get(queue.channel.key)) and task.done():
                        sending.pop(queue.channel.key).result()
                    if queue.waiting and queue.channel.key not in sending:
                        sending[queue.channel.key] = asyncio.create_task(self.deliver(queue))
                await asyncio.sleep(_TICK_S)
        finally:
            if sending:  # a send that is cut short would be repeated at the next start
                await asyncio.wait(sending.values(), timeout=3)
            for task in sending.values():
                task.cancel()

    async def deliver(self, queue: Queue) -> None:
        """Send what is due on one channel, if anything is."""
        if not (notices := self.unsent.due(queue, self._monotonic())):
            return
        channel = queue.channel
        message = self.writer.write(list(notices.values()), channel.most_characters)
        problem = await in_thread(channel.send, message)
        self.on_try("failed" if problem else "delivered")
        if problem:
            self.unsent.failed(queue, self._monotonic())
            if queue.failures % 20 == 1:
                log.warning("%s: %s. The message is kept, and tried again", channel.name, problem)
        else:
            with self._database.transaction():
                self.unsent.delivered(queue, notices, self._monotonic())
            log.info("sent to %s: %s", channel.name, message.title)

    def _take_alert(self, alert: Record, packs: Mapping[str, Record], loading: bool) -> None:
        now, cell_id, at = self._clock(), alert["cell_id"], alert.get("time")
        subject = alert.get("pack_id") or cell_id
        is_pack = bool(alert.get("pack_id")) or subject in packs or self.presence.is_pack(subject)
        said = alert["kind"], alert["severity"], alert["message"], at
        notice = Notice(subject, is_pack, cell_id, *said, cells=alert.get("cells") or ())
        query = "SELECT time, state FROM episodes WHERE id = ?"
        fired_at, state = self._db.execute(query, (alert["id"],)).fetchone() or (math.nan, "over")
        if alert["state"] != "firing":
            if state != "over":
                self._set(alert["id"], "over")
            if state == "told" and notice.critical and not loading:
                self._tell(notice._replace(over=True))
        elif fired_at != at:  # else it is a repeat, as Kafka gives after a crash
            row = alert["id"], subject, at, "held", now, orjson.dumps(notice._asdict())
            self._db.execute("REPLACE INTO episodes VALUES (?, ?, ?, ?, ?, ?)", row)
            if not loading and self.presence.is_news(subject, at, now) and self._tell(notice):
                self._set(alert["id"], "told")
            else:
                self._held.add(subject)

    def _hear(self, name: str, is_pack: bool, at: float) -> bool:
        live = self.presence.hear(name, is_pack, at, self._clock(), self._monotonic())
        if self.presence.subjects[name].silent:
            self._mark_silent(self._of_silence(name, "It is reporting again.")._replace(over=True))
        if live and name in self._held:
            self._held.remove(name)
            for alert_id, state, saved in self._db.execute(_FIRING, (name,)).fetchall():
                if state == "held" and self._tell(_loaded(saved)._replace(is_pack=is_pack)):
                    self._set(alert_id, "told")
                elif state == "held":
                    self._held.add(name)
        return live

    def _tell(self, notice: Notice) -> bool:
        """With nowhere to send it, it stays held: the first URL is told of what still fires."""
        if not self.channels or self.silences.cover(notice, self._clock()):
            return False
        self.unsent.add(notice, self._monotonic())
        return True

    def _of_silence(self, name: str, said: str) -> Notice:
        is_pack = self.presence.is_pack(name)
        return Notice(name, is_pack, name, SILENT, "warning", said, self._clock())

    def _mark_silent(self, notice: Notice) -> None:
        self.presence.subjects[notice.subject].silent = not notice.over
        self.presence.save(notice.subject)
        self._tell(notice)

    def _set(self, alert_id: str, state: str) -> None:
        row = state, self._clock(), alert_id
        self._db.execute("UPDATE episodes SET state = ?, changed = ? WHERE id = ?", row)

    def _prune(self, monotonic: float) -> None:
        if monotonic - self._pruned_at > 86_400:
            self._pruned_at, before = monotonic, self._clock() - _REMEMBERED_S
            with self._database.transaction():
                self._db.execute(
                    "DELETE FROM episodes WHERE state = 'over' AND changed < ?", [before]
                )


async def send_to_all(channels: Sequence[Channel], message: Message) -> dict[str, str | None]:
    """At once, and only once. Gives each channel's name with its problem, if it had one."""
    problems = await asyncio.gather(*(in_thread(channel.send, message) for channel in channels))
    return {channel.name: problem for channel, problem in zip(channels, problems, strict=True)}


async def send_test(channels: Sequence[Channel], writer: Writer) -> str:
    """Returns a sentence that says where it went, or raises one that says where it did not."""
    if not channels:
        raise CellwatchError(NO_URL)
    problems = await send_to_all(channels, writer.test())
    reached = ", ".join(name for name, problem in problems.items() if not problem)
    sent = f"Sent a test message to {reached}." if reached else ""
    if failed := [f"{name}: {problem}." for name, problem in problems.items() if problem]:
        raise CellwatchError(f"the test failed for {' '.join(failed)} {sent}".rstrip())
    return sent


def _latest(records: Iterable[Record], key: str) -> dict[str, Record]:
    return {record[key]: record for record in records}


def _loaded(saved: bytes) -> Notice:
    return Notice(**orjson.loads(saved))
