"""From the tables that a format's reader has found to batches, with an account of each."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cellwatch.sources.files.account import Account
from cellwatch.sources.files.batch import Batch
from cellwatch.sources.files.header.layout import Layout
from cellwatch.sources.files.recording import Recording
from cellwatch.sources.files.rows import Rows
from cellwatch.sources.files.series import from_long, from_sparse
from cellwatch.sources.files.survey import Survey
from cellwatch.sources.files.table import Table
from cellwatch.wire.rejected import quoted

_HELPERS = ("state", "pack_v")  # they settle doubts, and are no part of a sample


def read_tables(
    recording: Recording, tables: list[Table], extra: Sequence[str]
) -> Iterator[tuple[Account, Iterator[Batch]]]:
    parts = [part for table in tables for part in _batteries(recording, table, extra)]
    for k, (table, layout, account) in enumerate(parts):
        with np.errstate(all="ignore"):
            survey = Survey(table, layout, recording.settings, account)
            layout = survey.settled()
            if survey.is_sparse():
                table = from_sparse(table, layout, recording.settings, account)
        _describe(layout, account)
        rows = Rows(recording, table, layout, extra, account)
        yield account, (replace(batch, done=(k + batch.done) / len(parts)) for batch in rows)


def _batteries(
    recording: Recording, table: Table, extra: Sequence[str]
) -> Iterator[tuple[Table, Layout, Account]]:
    account = Account(recording.name, table.place, checks=table.checks)
    if table.layouts[0].is_long:
        with np.errstate(all="ignore"):
            found = list(from_long(table, recording.settings, extra, account))
        yield from found
    else:
        yield from ((table, layout, account.copy()) for layout in table.layouts)


def _describe(layout: Layout, account: Account) -> None:
    def name(index: int) -> str:
        return quoted(layout.header[index]) if layout.header[index] else f"column {index + 1}"

    account.place = ", ".join(filter(None, [account.place, layout.device]))
    if layout.ids:
        account.used["pack_id" if layout.is_pack else "cell_id"] = " and ".join(
            map(name, layout.ids)
        )
    groups = {role: [column] for role, column in layout.columns.items() if role not in _HELPERS}
    groups |= {role: list(filter(None, group)) for role, group in layout.per_cell.items()}
    for role, group in sorted(groups.items(), key=lambda item: item[1][0].index):
        names = " to ".join(dict.fromkeys(name(group[k].index) for k in (0, -1)))
        unit = "" if role in ("time", "date") else group[0].unit
        account.used[role] = f"{names} in {unit}" if unit else names
    used = {*layout.ids, *(column.index for group in groups.values() for column in group)}
    account.ignored = [name(k) for k, text in enumerate(layout.header) if text and k not in used]
