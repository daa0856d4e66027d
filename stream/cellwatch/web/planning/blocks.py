"""A plan of `fleet/planning.py`, as a page shows it."""

import math
from datetime import UTC, datetime

from cellwatch.fleet.planning import DAY_S
from cellwatch.model.durations import CALENDAR, duration
from cellwatch.model.records import Record
from cellwatch.slow.pack.life import COOLER_K, LOWER_TOP_SOC, MAX_DAYS
from cellwatch.slow.pack.prior import YEAR_DAYS
from cellwatch.verdict.members import short_name
from cellwatch.web.page import Answers, Block, Figure, Heading, Table, is_date

REPORT_ROWS = 200
_COOLER, _LOWER_TOP = f"{COOLER_K:g} °C cooler", f"charged {100 * LOWER_TOP_SOC:g} points less"
_BASES = {"prior": "The prior", "evidence": "Its own fade", None: "Its own fade"}
_ESTIMATE = "These are the model's estimates, and assume that use goes on as it has."
_PRIOR = "the usual ageing of such cells at this temperature and use"


def planning_blocks(plan: Record, rows: int = REPORT_ROWS) -> list[Block]:
    """Nothing, unless some pack or cell has a date."""
    if not plan["quarters"]:
        return []
    if len(plan["packs"]) == 1 and (alone := answers_of(plan["packs"][0])):
        return [alone]
    return [Heading("Replacements"), _summary(plan), _quarters(plan), _packs(plan["packs"], rows)]


def answers_of(pack: Record) -> Answers | None:
    """One pack's end of life, if it has a date."""
    if pack["eol_time"] is None:
        return None
    low, middle, high = _dates(pack)
    band = f"From {low} to {high}, with 90 % confidence." if high else f"Not before {low}."
    fade = pack["fade_pct_per_year"]
    rate = "" if fade is None else f", about {fade:.1f} % of its rated capacity a year"
    if pack["basis"] == "prior":
        basis = f"The prior: {_PRIOR}{rate}. Its own fade is too little known to change that."
    else:
        basis = f"Its own fade{rate}."
    items = [("When", f"{band} {_ESTIMATE}"), ("Based on", basis)]
    if pack["ending_cell"] != pack["pack_id"]:
        cell = f"Cell {_ending_cell(pack)}, as things stand."
        items.append(("First to wear out", f"{cell} Among cells that are alike, this can change."))
    ways = (_COOLER, pack["days_won_cooler"]), (_LOWER_TOP, pack["days_won_lower_top"])
    if won := [f"{_span(days)} if {way}" for way, days in ways if days]:
        laws = "That follows published ageing laws, and was not measured on this pack."
        items.append(("To gain", f"About {', or '.join(won)}. {laws}"))
    guess = ", by the prior" if pack["basis"] == "prior" else ""
    about = "" if middle.startswith("over") else "around "
    return Answers(f"End of life: {about}{middle}{guess}.", "quiet", items)


def _summary(plan: Record) -> str:
    year = next(k for k, q in enumerate(plan["quarters"]) if q["end"] > plan["time"] + 364 * DAY_S)
    by, counted = plan["quarters"][year], len(plan["packs"]) - plan["ended"] - plan["without_date"]
    said = [
        f"Of {counted:,} {_what(plan['packs']).lower()}{'s' * (counted != 1)}, about "
        f"{by['ended_by']:,.0f} ({by['ended_by_p05']:,} to {by['ended_by_p95']:,}) will reach end "
        f"of life by the end of {_quarter(by, year)}.",
        _ESTIMATE,
    ]
    if plan["ended"]:
        said.append(f"Not counted, as already ended: {plan['ended']:,}.")
    if plan["without_date"]:
        said.append(f"Not counted, for want of a date: {plan['without_date']:,}.")
    if plan["by_prior"]:
        said.append(
            f"There is too little evidence of fade in {plan['by_prior']:,} of them, so the answer "
            f"is the prior's: {_PRIOR}."
        )
    return " ".join(said)


def _what(packs: list[Record]) -> str:
    lone = {p["ending_cell"] == p["pack_id"] for p in packs if p["ending_cell"] and not p["basis"]}
    return "Pack" if True not in lone else "Unit" if any(p["basis"] for p in packs) else "Cell"


def _quarter(quarter: Record, k: int) -> str:
    if not is_date(quarter["start"]):
        return f"months {3 * k + 1} to {3 * k + 3}"
    start = datetime.fromtimestamp(quarter["start"], UTC)
    return f"{start.year} Q{(start.month + 2) // 3}"


def _quarters(plan: Record) -> Table:
    def count(quarter: Record, name: str) -> Figure:
        low, high = quarter[f"{name}_p05"], quarter[f"{name}_p95"]
        return Figure(f"{quarter[name]:,.1f} ({low:,} to {high:,})")

    rows = [
        [_quarter(quarter, k), count(quarter, "ending"), count(quarter, "ended_by")]
        for k, quarter in enumerate(plan["quarters"])
    ]
    columns = ["Quarter", "Ending in it", "Ended by then"]
    for way, name in _ways(plan["packs"]):
        columns.append(f"Ended if {way}")
        for row, quarter in zip(rows, plan["quarters"], strict=True):
            row.append(Figure(f"{quarter[f'ended_by_{name}']:,.1f}"))
    note = "The expected number, and its 90 % band."
    return Table(columns, rows, "Ends of life, by quarter", note)


def _ways(packs: list[Record]) -> list[tuple[str, str]]:
    """The gentler ways to run them that any pack has an estimate for."""
    ways = (_COOLER, "cooler"), (_LOWER_TOP, "lower_top")
    return [way for way in ways if any(p[f"days_won_{way[1]}"] is not None for p in packs)]


def _packs(packs: list[Record], most: int) -> Table:
    ways, in_packs = _ways(packs), _what(packs) != "Cell"

    def row(pack: Record) -> list[object]:
        when, band, basis, fade = "Ended" if pack["eol_reached"] else None, None, None, None
        if pack["eol_time"] is not None:
            low, when, high = _dates(pack)
            band, basis = f"{low} to {high or 'unknown'}", _BASES[pack["basis"]]
        if pack["fade_pct_per_year"] is not None:
            fade = Figure(f"{pack['fade_pct_per_year']:.1f}")
        won = (pack[f"days_won_{name}"] for _, name in ways)
        more = [basis, fade, _ending_cell(pack), *(Figure(_span(d)) if d else None for d in won)]
        return [pack["pack_id"], when, band, *(more if in_packs else ())]

    more = ["Based on", "Fade (% a year)", "First cell", *(f"Won if {way}" for way, _ in ways)]
    columns = [_what(packs), "End of life", "90 % band", *(more if in_packs else ())]
    notes = ["What is won follows published ageing laws, and was not measured here."] * bool(ways)
    # Those that have ended must not crowd out those to come.
    listed = sorted(packs, key=lambda pack: pack["eol_reached"]) if len(packs) > most else packs
    if len(packs) > most:
        notes.append(f"The next {most} of {len(packs):,} are listed.")
    return Table(columns, [row(pack) for pack in listed[:most]], "Soonest first", " ".join(notes))


def _ending_cell(pack: Record) -> str | None:
    if pack["ending_cell"] == pack["pack_id"]:  # a string's is not known
        return None
    return pack["ending_cell"] and short_name(pack["ending_cell"], pack["pack_id"])


def _dates(pack: Record) -> tuple[str, str, str]:
    low, middle, high = (_date(pack, pack[f"eol_time{end}"]) for end in ("_p05", "", "_p95"))
    return low, middle, high


def _date(pack: Record, time: float | None) -> str:
    """No finer than its band can bear. Empty if it is unknown."""
    if time is None:
        return ""
    days = (time - pack["time"]) / DAY_S
    if days > MAX_DAYS - 1:
        return f"over {_span(MAX_DAYS)} from now"
    if not (is_date(pack["time"]) and is_date(time)):
        return f"{_span(days)} from now"
    date = datetime.fromtimestamp(time, UTC)
    if (pack["eol_time_p95"] or math.inf) - pack["time"] < 90 * DAY_S:
        return f"{date.day} {date:%b %Y}"
    return f"{date:%b %Y}" if days < 5 * YEAR_DAYS else f"{date:%Y}"


def _span(days: float) -> str:
    return duration(days * DAY_S, CALENDAR)
