import math

import pytest

from cellwatch.model.durations import CALENDAR, MINUTES, TENTHS, WORDS, duration

DAY = 86400


@pytest.mark.parametrize(
    ("units", "said"),
    [
        (WORDS, {119: "under 2 minutes", 120: "2 minutes", DAY: "24 hours", 14 * DAY: "14 days"}),
        (MINUTES, {90: "90 s", 90.1: "2 min", DAY: "1440 min", math.inf: "inf s"}),
        (TENTHS, {0.25: "0.25 s", 60: "60 s", 150: "2.5 min", 7200: "2 h", 60 * DAY: "60 days"}),
        (CALENDAR, {0: "0 days", DAY: "1 day", 90 * DAY: "3 months", 1100 * DAY: "3 years"}),
    ],
)
def test_a_duration_is_given_in_the_largest_unit_that_suits_it(units, said):
    assert {seconds: duration(seconds, units) for seconds in said} == said
