"""A length of time in words."""

import math

_HOUR, _DAY, _YEAR = 3600, 86400, 365.25 * 86400

# From the largest unit down: its length in seconds, the fewest that it is used for, and its form.
Units = tuple[tuple[float, float, str], ...]
WORDS: Units = (
    (_DAY, 2, "{:,.0f} days"),
    (_HOUR, 2, "{:.0f} hours"),
    (60, 2, "{:.0f} minutes"),
    (1, 0, "under 2 minutes"),
)
MINUTES: Units = (60, math.nextafter(1.5, 2), "{:.0f} min"), (1, 0, "{:.0f} s")
TENTHS: Units = (
    (_DAY, 2, "{:,.1f} days"),
    (_HOUR, 2, "{:.1f} h"),
    (60, 2, "{:.1f} min"),
    (1, 0, "{:.3g} s"),
)
CALENDAR: Units = (
    (_YEAR, 2, "{:.0f} years"),
    (_YEAR / 12, 2, "{:.0f} months"),
    (_DAY, 0, "{:.0f} days"),
)


def duration(seconds: float, units: Units = WORDS) -> str:
    fitting = (unit for unit in units if unit[1] <= seconds / unit[0] < math.inf)
    size, _, form = next(fitting, units[-1])
    said = form.format(seconds / size).replace(".0 ", " ")
    return "1 day" if said == "1 days" else said
