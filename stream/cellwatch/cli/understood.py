"""Printing what was understood of recordings."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from cellwatch.model.durations import TENTHS, duration
from cellwatch.model.ids import cell_id_of

if TYPE_CHECKING:
    from cellwatch.config.settings import Settings
    from cellwatch.model.profile import Profile
    from cellwatch.sources.files.account import Account

_SHOWN_TABLES = 3
_SHOWN_NAMES = 8
_DATED_S = (1e8, 7e9)


@contextlib.contextmanager
def saying_what_was_read() -> Iterator[None]:
    """Print a few lines on the files that were read in this block, even if it then fails."""
    from cellwatch.sources.files.account import collecting

    with collecting() as by_file:
        try:
            yield
        finally:
            accounts = [account for own in by_file.values() for account in own]
            for account in accounts[:_SHOWN_TABLES]:
                _print(account, _SHOWN_NAMES)
            _print_rest(accounts[_SHOWN_TABLES:])


def inspect_files(paths: Sequence[Path], settings: "Settings") -> None:
    """Every table in full. One file that cannot be read does not hide the others."""
    from cellwatch.cli.progress import progress_bar
    from cellwatch.errors import CellwatchError
    from cellwatch.sources.files.account import collecting
    from cellwatch.sources.files.read import read_files

    profiles, problems = settings.profiles(), []
    for path in paths:
        with collecting() as by_file, progress_bar("Reading") as progress:
            try:
                for batch in read_files([path], settings.input):
                    progress(batch.done)
            except CellwatchError as error:
                problems.append(str(error))
        for account in (account for own in by_file.values() for account in own):
            for owner, cells in list(account.cells.items())[:1]:
                profile = profiles.of(cell_id_of(owner, 1) if cells else owner)
                _check_battery(account, profile, bool(cells))
            _print(account, 200)
            if count := account.rejected.total():
                say(f"  Rejected: {counted(count, 'row')}. {account.first_rejected}")
    if problems:
        raise CellwatchError("\n".join(problems))


def _check_battery(account: "Account", profile: "Profile", in_cells: bool) -> None:
    """What it looks like, and what a run would reject every sample for."""
    import numpy as np

    from cellwatch.config.input import BMS_FIELDS
    from cellwatch.sources.chemistry import LEAD, LFP, NMC, guess

    if not account.sample:
        return
    rows = np.concatenate(account.sample)
    sent = [name for name in BMS_FIELDS if np.isfinite(rows[name]).any()]
    if not account.used.keys() >= set(sent):  # as in messages, which have no columns to list
        account.note(f"From the BMS it has {', '.join(sent)}.")
    found, flags = guess(rows), []
    if found.likely and found.likely.profile:
        counts = found.fits[found.likely]
        flags.append(f"--profile {found.likely.profile}")
        if not in_cells and counts != [1]:
            flags.append(f"--series-cells {'N' if counts[1:] else counts[0]}")
    if fuller := bool(found.full_v and found.full_v > profile.full_v):
        flags.append(f"--full-v {found.full_v:g}")
    advice = found.sentence() + f" For that, give {' '.join(flags)}." * bool(flags)
    chosen = LFP if profile.full_v < LFP.highest_v else NMC
    series = 1 if in_cells else profile.series_cells
    cell_v = account.voltage_v / series
    if cell_v > 1.3 * profile.full_v or cell_v < 0.5 * profile.cutoff_v:
        remedy = advice if found.fits else "Check its unit, and --series-cells."
        if found.fits and not found.likely:
            remedy += " Give its --profile and --series-cells."
        cells = counted(series, "cell")
        account.check(f"{account.voltage_v:.4g} V is not the voltage of {cells}. {remedy}")
    elif fuller or LEAD in found.fits or found.likely not in (None, chosen):
        account.note(advice)


def _print(account: "Account", most: int) -> None:
    say(f"Read {account.file}{f' ({account.place})' * bool(account.place)}:")
    lines = {
        "Columns": ", ".join(f"{ours} = {theirs}" for ours, theirs in account.used.items()),
        "Ignored": _some([name for name in account.ignored if name not in account.sign], most),
        "Time": "; ".join(filter(None, [account.time, _span(account)])),
        "Sign": account.sign,
        "Cells": _cells(account, most),
    }
    for title, text in lines.items():
        if text:
            say(f"  {title}: {text}.")
    for title, sentences in ("Note", account.notes), ("Check", account.checks):
        for sentence in sentences[:most]:
            say(f"  {title}: {sentence}")


def _print_rest(accounts: Sequence["Account"]) -> None:
    """A doubt is never left out."""
    if accounts:
        print(f"And {counted(len(accounts), 'more table')}, which `cellwatch inspect` shows.")
    files: dict[str, list[str]] = {}
    for account in accounts:
        for sentence in account.checks:
            files.setdefault(sentence, []).append(account.file)
    for sentence, names in files.items():
        say(f"  Check, in {_some(names, 1)}: {sentence}")


def _span(account: "Account") -> str:
    first, last = account.first_s, account.last_s
    if first > last:
        return ""
    text = duration(last - first, TENTHS)
    if _DATED_S[0] < first < _DATED_S[1]:
        text += f" from {datetime.fromtimestamp(first, account.zone):%Y-%m-%d %H:%M:%S %Z}"
    if not math.isnan(account.step_s):
        text += f", a row every {duration(account.step_s, TENTHS)}"
    return text


def _cells(account: "Account", most: int) -> str:
    packs = {owner: cells for owner, cells in account.cells.items() if cells}
    lone = [owner for owner in account.cells if owner not in packs]
    names = [*(f"pack {pack} of {counted(n, 'cell')}" for pack, n in packs.items()), *lone]
    count = f"{account.readings:,} {'capacities' if account.is_cycles else 'samples'}"
    return f"{_some(names, most)}; {count}" if names else "none"


def _some(names: Sequence[str], most: int) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def say(text: str) -> None:
    """Names come from the recording, and must not steer the terminal."""
    print("".join(c if c.isprintable() else ascii(c)[1:-1] for c in text))
