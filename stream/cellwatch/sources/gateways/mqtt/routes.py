"""Which source an MQTT topic belongs to, and which device and field it names."""

import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import zip_longest
from typing import NamedTuple

from cellwatch.config.mqtt import PLACEHOLDER, Source

HEARTBEAT = "heartbeat"  # as a field: the gateway is there, and has sent all that changed


class Route(NamedTuple):
    source: int  # its place in the settings
    device: str
    field: str | None = None  # None for a whole message
    number: int | None = None  # of the cell or probe


class Routes:
    def __init__(self, sources: Sequence[Source], *, deciding: bool = False) -> None:
        """With `deciding`, a source that is undecided gives both its total and its cells."""
        self._sources = sources
        self._patterns: list[tuple[re.Pattern[str], int, str | None]] = []
        self.filters: list[str] = []
        for k, source in enumerate(sources):
            if source.join_s is None:
                self._add(source.topic, _device(source.topic), k, None)
                continue
            unused = {"voltage_v", "cell_voltages_v"} - {source.voltage_field()}
            for field, below in source.fields.items():
                if field not in unused or (deciding and source.is_undecided()):
                    levels = ("+" if "*" in level else level for level in below.split("/"))
                    numbered = re.escape(below).replace(r"\*", r"(?P<number>[0-9]{1,9})")
                    pattern = f"{_device(source.topic)}/{numbered}"
                    self._add("/".join((source.topic, *levels)), pattern, k, field)
            if source.heartbeat:
                pattern = f"{_device(source.topic)}/{re.escape(source.heartbeat)}"
                self._add(f"{source.topic}/{source.heartbeat}", pattern, k, HEARTBEAT)
        self.find = lru_cache(1 << 16)(self._find)

    def _add(self, topic: str, pattern: str, source: int, field: str | None) -> None:
        self._patterns.append((re.compile(pattern, re.DOTALL), source, field))
        # A broker may send a message once for each filter that it matches.
        if not any(_covers(other, topic) for other in self.filters):
            self.filters = [other for other in self.filters if not _covers(topic, other)] + [topic]

    def _find(self, topic: str) -> Route | None:
        """By the first source that matches, and does not exclude the device."""
        for pattern, k, field in self._patterns:
            if match := pattern.fullmatch(topic):
                number = match.groupdict().get("number")
                levels = [level or "" for level in match.groups()[: -1 if number else None]]
                device = _id(self._sources[k], levels)
                if not self._sources[k].excludes(device):
                    return Route(k, device, field, int(number) if number else None)
        return None


def _covers(wide: str, narrow: str) -> bool:
    """Whether one filter takes in all that the other does."""
    if narrow.startswith("$") and not wide.startswith("$"):  # no wildcard reaches those
        return False
    for own, other in zip_longest(wide.split("/"), narrow.split("/")):
        if own == "#":
            return True
        if own != other and (own != "+" or other in (None, "#")):
            return False
    return True


def _device(topic: str) -> str:
    """A topic filter as a regular expression, with a group for each wildcard."""
    pattern = re.escape(topic).replace(r"\+", "([^/]*)")
    return pattern.replace(r"/\#", "(?:/(.*))?").replace(r"\#", "(.*)")


def _id(source: Source, levels: list[str]) -> str:
    if source.id:
        return PLACEHOLDER.sub(lambda match: levels[int(match[1]) - 1], source.id)
    return "/".join(filter(None, levels)) or source.topic.removesuffix("/#")
