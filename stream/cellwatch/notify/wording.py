"""What a message says: which pack and cell, what to do, and where to look."""

from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple
from urllib.parse import quote

from cellwatch.verdict.members import number_of
from cellwatch.verdict.wordings import ADVICE, SILENT, label_of

KINDS = tuple(ADVICE)
# A pack's alert says what to do, but for these.
_UNADVISED = ("power_fade", "sensor_fault", SILENT)
_DATED_FROM_S = 1e9  # an earlier time counts from the start of a test, or from a gateway's boot
_MOST_LINES = 15


class Notice(NamedTuple):
    """One thing to tell."""

    subject: str  # the id of the pack, or of a lone cell
    is_pack: bool
    cell_id: str
    kind: str
    severity: str
    text: str
    time: float | None
    over: bool = False
    cells: Sequence[str] = ()

    @property
    def critical(self) -> bool:
        return self.severity == "critical" and not self.over


class Message(NamedTuple):
    title: str
    body: str
    tone: str  # apprise's "failure", "warning", "success" or "info"


def page_of(link: str, subject: str, is_pack: bool) -> str:
    return f"{link.rstrip('/')}/{'pack' if is_pack else 'cell'}?id={quote(subject, safe='')}"


class Writer(NamedTuple):
    site: str | None
    link: str  # the address of the pages

    def test(self) -> Message:
        body = f"This is a test. Alerts about your batteries will come this way.\n{self.link}"
        return self._message("Test message from cellwatch", body.strip(), "info")

    def stopped(self, cause: str) -> Message:
        body = f"Nobody is watching the batteries until it runs again. The cause: {cause}."
        return self._message("cellwatch has stopped", body, "failure")

    def write(self, notices: Sequence[Notice], most: int) -> Message:
        """One message for them all, the most urgent first, in about `most` characters."""
        ordered = sorted(notices, key=_urgency)
        first, title = ordered[0], _headline(ordered[0])
        tone = "failure" if first.critical else "success" if first.over else "warning"
        # The page of the pack, or the list of packs if there are several.
        alone = all(notice.subject == first.subject for notice in ordered)
        link = page_of(self.link, first.subject, first.is_pack) if alone else self.link
        if len(ordered) == 1:
            body = _sentences(first)
        else:
            title += f", and {len(ordered) - 1:,} more"
            body = _digest(ordered, most - len(link) - 1)
        return self._message(title, f"{body}\n{link}", tone)

    def _message(self, title: str, body: str, tone: str) -> Message:
        lines = map(_printable, body.split("\n"))
        named = f"{self.site}: {title}" if self.site else title
        return Message(_printable(named), "\n".join(lines), tone)


def _digest(notices: Sequence[Notice], most: int) -> str:
    """The first of each kind says what to do. Others are named, and past the room only counted."""
    seen: set[tuple[str, bool]] = set()
    firsts, others = list[Notice](), list[Notice]()
    for notice in notices:
        (others if (notice.kind, notice.over) in seen else firsts).append(notice)
        seen.add((notice.kind, notice.over))
    lines = [f"{_headline(notice)}. {_sentences(notice)}" for notice in firsts]
    lines += [f"{_headline(notice)}." for notice in others[:_MOST_LINES]]
    ordered, shown = firsts + others, min(len(lines), _MOST_LINES)
    while True:
        rest = Counter(_label(notice).lower() for notice in ordered[shown:])
        counts = ", ".join(f"{label} {count:,}" for label, count in rest.items())
        body = "\n".join(lines[:shown] + [f"Also: {counts}."] * bool(rest))
        if len(body) <= most or shown == 1:
            return body
        shown -= 1


def _urgency(notice: Notice) -> tuple[bool, bool, int]:
    rank = KINDS.index(notice.kind) if notice.kind in KINDS else len(KINDS)
    return notice.over, not notice.critical, rank


def _label(notice: Notice) -> str:
    if notice.over and notice.kind == SILENT:
        return "Heard again"
    return f"Over ({label_of(notice.kind).lower()})" if notice.over else label_of(notice.kind)


def _headline(notice: Notice) -> str:
    where = f"{'pack' if notice.is_pack else 'cell'} {notice.subject}"
    if notice.cell_id != notice.subject and (number := number_of(notice.cell_id)):
        where += f", cell {number}"
    return f"{'CRITICAL. ' * notice.critical}{_label(notice)}: {where}"


def _sentences(notice: Notice) -> str:
    advised = notice.is_pack and notice.kind not in _UNADVISED
    advice = "" if notice.over or advised else ADVICE.get(notice.kind, "")
    parts = notice.text.replace("\n", " "), advice, f"({notice.cell_id}{_moment(notice.time)})"
    return " ".join(filter(None, parts))


def _moment(time: float | None) -> str:
    """In this machine's time zone. An alert that was held is told with the figures it had then."""
    try:
        if time is not None and time >= _DATED_FROM_S:
            return f", as of {datetime.fromtimestamp(time, UTC).astimezone():%Y-%m-%d %H:%M %Z}"
    except (OverflowError, ValueError, OSError):
        pass
    return ""


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)
