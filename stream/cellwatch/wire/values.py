"""Single values of a message: JSON itself, ids, numbers and times."""

import math
import re
from datetime import datetime, tzinfo
from typing import Any

import numpy as np
import orjson

from cellwatch.wire.rejected import Refusal, quoted
from cellwatch.wire.units import Floats, seconds

# A string, which is passed over, or what JSON lacks but many encoders write: NaN, Infinity, 1e999.
_NOT_JSON = re.compile(
    rb'"(?:[^"\\]++|\\.?)*+"?|(?<![\w.])([-+]?(?:nan|inf(?:inity)?|[\d.]++e\+?(?:30[89]|3[1-9]\d'
    rb"|[4-9]\d\d|[1-9]\d{3,}+)))(?!\w)",
    re.IGNORECASE | re.DOTALL,
)
_NUMBER = re.compile(r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?", re.ASCII)
_HARMLESS = str.maketrans("", "", "\xa0\u3000\u200c\u200d")  # spaces and joiners of some scripts
_LAST_TIME_S = 1e11  # the year 5138
_LEAP_SECOND = re.compile(r"(?<=\d\d:\d\d:)60")


def parse_json(value: bytes | None, max_bytes: int) -> Any:
    if not value:
        raise Refusal("empty_message", "The message is empty.")
    if len(value) > max_bytes:
        detail = f"The message is over the limit of {max_bytes} bytes (input.max_message_bytes)."
        raise Refusal("too_large", detail)
    try:
        return orjson.loads(value)
    except orjson.JSONDecodeError:
        value = value.removeprefix(b"\xef\xbb\xbf")
    try:
        return orjson.loads(_NOT_JSON.sub(lambda m: b'"NaN"' if m[1] else m[0], value))
    except orjson.JSONDecodeError as error:
        if "depth" in error.msg or "recursion" in error.msg:
            raise Refusal("too_large", "The message is nested over 1024 levels deep.") from None
        cause = "it is not UTF-8" if "UTF-8" in error.msg else error.msg
        raise Refusal("not_json", f"The message is not JSON: {cause}.") from None


def parse_id(value: Any, max_length: int) -> str:
    if type(value) is int or (type(value) is float and value.is_integer()):
        value = str(int(value))
    if not isinstance(value, str | None):
        raise Refusal("bad_id", f"An id must be text or a whole number, not {quoted(value)}.")
    if not (text := (value or "").strip()):
        raise Refusal("bad_id", "The id is empty.")
    if len(text) > max_length:
        detail = f"The id is over the limit of {max_length} characters (input.max_id_length)."
        raise Refusal("bad_id", detail)
    if not text.isprintable() and not text.translate(_HARMLESS).isprintable():
        raise Refusal("bad_id", f"The id {quoted(text)} holds a control character.")
    return text


def parse_number(value: Any) -> float:
    """NaN for what was not sent, infinity for what is not a number."""
    if type(value) is float or type(value) is int:
        return float(value)
    if isinstance(value, str):
        if _NUMBER.fullmatch(text := value.strip()):
            return float(text)
        return math.inf if text else math.nan
    return math.nan if value is None else math.inf


def parse_time(value: Any, unit: str, zone: tzinfo) -> float:
    """Seconds, from a number in `unit` or from RFC 3339. NaN if it is neither."""
    if isinstance(value, str) and value.lstrip()[4:5] == "-":
        text = value.strip().upper()
        try:
            return _instant(text, zone)
        except (ValueError, OverflowError):
            pass
        try:
            return _instant(_LEAP_SECOND.sub("59", text, count=1), zone) + 1
        except (ValueError, OverflowError):
            pass
    time = seconds(parse_number(value), unit)
    return time if math.isfinite(time) else math.nan


def sound_times(times: Floats) -> Floats:
    """NaN in place of those that no clock shows, such as Unix milliseconds taken for seconds."""
    return np.where(np.abs(times) < _LAST_TIME_S, times, np.nan)


def bad_time(value: Any, time: float) -> Refusal:
    """For a value that was read as `time`, which is not sound."""
    if math.isnan(time):
        return Refusal("bad_time", f"The time {quoted(value)} is not a number or a date.")
    units = [unit for unit in ("ms", "us", "ns") if 1e8 < seconds(time, unit) < _LAST_TIME_S]
    advice = f' If it is in {units[0]}, set input.time_unit = "{units[0]}".' if units else ""
    return Refusal("bad_time", f"The time {quoted(value)} is thousands of years away.{advice}")


def _instant(text: str, zone: tzinfo) -> float:
    moment = datetime.fromisoformat(text)
    return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()
