"""A day, a month or a year of a pack or a cell: columns for a chart, or a table to download."""

import asyncio
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from aiohttp import web

from cellwatch.model.ids import cell_id_of
from cellwatch.model.records import Record
from cellwatch.web import query
from cellwatch.web.fleet_view import FleetView
from cellwatch.web.guard import Refusal, json_response
from cellwatch.web.history import History
from cellwatch.web.series import Numbers, Period, Span

PERIODS = {"day": 86400, "month": 30 * 86400, "year": 365 * 86400}
_COMPARED = ("voltage_v", "soc", "capacity_ah")
_MOST_OWN_LINES = 5
_DECIMALS = 6
_CONTENT_TYPES = {"csv": "text/csv", "parquet": "application/vnd.apache.parquet"}


class _Asked(NamedTuple):
    history: History
    id: str
    cells: int | None  # of a pack: 0 for a string. None for a cell.
    period: Period
    latest: float

    def span(self) -> Span:
        read = self.history.of_cell if self.cells is None else self.history.of_pack
        return read(self.id, self.period)


def history_routes(view: FleetView, history: History | None) -> list[web.RouteDef]:
    def asked_in(request: web.Request, drawn: bool) -> _Asked:
        if history is None:
            raise Refusal(404, "this server keeps no history")
        if len(given := {"pack", "cell"} & request.query.keys()) != 1:
            raise Refusal(400, "give either pack or cell")
        key = request.query[what := given.pop()]
        if key not in (view.packs if what == "pack" else view.cells):
            raise Refusal(404, f"no {what} with this id has been seen")
        if what == "pack":
            record, cells = view.packs[key].record, len(view.packs[key].cell_ids)
        else:
            record, cells = view.cells[key].estimate, None
        end = query.seconds(request, "end", latest := record.get("time", 0.0))
        start = end - PERIODS[query.choice(request, "period", list(PERIODS))]
        return _Asked(history, key, cells, Period(start, end, drawn), latest)

    async def chart(request: web.Request) -> web.Response:
        asked = asked_in(request, drawn=True)
        own = view.verdict(asked.id).singled_out() if asked.cells else []
        return json_response(
            {
                "start": asked.period.start,
                "end": asked.period.end,
                "latest": asked.latest,
                "first": asked.history.first_time(asked.id, of_pack=asked.cells is not None),
                "figures": _columns(asked.span()),
                "compared": _compared(asked, own) if asked.cells else None,
            }
        )

    async def download(request: web.Request) -> web.Response:
        from cellwatch.wire.tables import table_of  # pyarrow takes memory, so not until now

        asked, zone = asked_in(request, drawn=False), query.zone(request, "zone")
        form = query.choice(request, "format", list(_CONTENT_TYPES))
        name, key, ids = asked.id, "cell_id" if asked.cells is None else "pack_id", [asked.id]
        if query.choice(request, "cells", ("false", "true")) == "true":
            if not asked.cells:
                raise Refusal(400, "cells needs a pack whose cells are read one by one")
            span = asked.history.of_cells(asked.id, asked.cells, asked.period)
            name, key, ids = f"{name}-cells", "cell_id", [cell_id_of(name, n) for n in span.members]
        else:
            span = asked.span()
        body = await asyncio.to_thread(table_of, _records(span, key, ids), form, zone)
        name = re.sub(r"[^A-Za-z0-9_-]+", "-", name)[-80:]
        name = f"cellwatch-{name}-{request.query.get('period', 'day')}.{form}"
        headers = {"Content-Disposition": f'attachment; filename="{name}"'}
        return web.Response(body=body, content_type=_CONTENT_TYPES[form], headers=headers)

    return [web.get("/api/v1/history", chart), web.get("/api/v1/download", download)]


def _columns(span: Span) -> Record:
    """Of one pack or cell. `time` is the start of each step."""
    figures = {name: _short(values[:, 0]) for name, values in span.figures.items()}
    return {"step_s": span.step_s, "time": span.time, **figures}


def _compared(asked: _Asked, own: Sequence[int]) -> Record:
    """How far the cells are from their median: the `own` numbers each, and the rest as a range."""
    span = asked.history.of_cells(asked.id, asked.cells or 1, asked.period, _COMPARED)
    own = own[: min(_MOST_OWN_LINES, len(span.members) - 1)]
    compared: Record = {"step_s": span.step_s, "time": span.time}
    for name, values in span.figures.items():
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a step of NaNs
            apart = values - np.nanmedian(values, axis=1, keepdims=True)
        others = np.delete(apart, [number - 1 for number in own], axis=1)
        compared[name] = {
            "low": _short(np.fmin.reduce(others, axis=1)),
            "high": _short(np.fmax.reduce(others, axis=1)),
            "cells": {str(number): _short(apart[:, number - 1]) for number in own},
        }
    return compared


def _records(span: Span, key: str, ids: Sequence[str]) -> Iterator[Record]:
    """One for each step and each of `ids` that has any figure in it."""
    table = _short(np.stack(list(span.figures.values()), axis=-1))
    for step, member in zip(*np.nonzero(np.isfinite(table).any(axis=-1)), strict=True):
        named = {key: ids[member], "time": float(span.time[step]), "step_s": span.step_s}
        yield named | dict(sorted(zip(span.figures, table[step, member].tolist(), strict=True)))


def _short(values: Numbers) -> Numbers:
    return np.ascontiguousarray(values.round(_DECIMALS))
