"""What `sensitivity` shows: a table, and a page of plots."""

import math
from pathlib import Path

from cellwatch.lab.sensitivity import CHANGES, Row, Study
from cellwatch.web.page import Block, Chart, Table, write_page

COLUMNS = ("Factor", "Value", "SOC RMSE (%)", "Coulomb RMSE (%)", "Life (cycles)", "Life (%)")
_PLOTS = {
    "SOC RMSE (%)": {"soc_rmse_pct": "soc", "coulomb_rmse_pct": "soc_coulomb"},
    "Change in life (%)": {"life_change_pct": "life"},
}


def table(study: Study) -> Table:
    against = "the true SOC" if study.has_truth else "the unchanged run's headline SOC"
    note = f"SOC errors are against {against}. Life is the forecast at mid-life, mean over cells."
    rows = [(*row[:2], *(round(x, 2) + 0.0 for x in row[2:])) for row in study.rows]
    return Table(COLUMNS, rows, note=note)


def write_report(path: Path, study: Study, subtitle: str) -> Path:
    blocks: list[Block] = []
    for factor in CHANGES:
        rows = [row for row in study.rows if row.factor == factor]
        for title, lines in _PLOTS.items():
            if data := [line for key in lines if (line := _line(rows, key, lines[key]))]:
                axes = {"xaxis": {"title": {"text": factor}}, "yaxis": {"title": {"text": title}}}
                blocks.append(Chart(factor, {"data": data, "layout": axes}))
    return write_page(path, "Sensitivity", [*blocks, table(study)], subtitle=subtitle)


def _line(rows: list[Row], key: str, name: str) -> dict[str, object] | None:
    y = [getattr(row, key) for row in rows]
    if all(map(math.isnan, y)):
        return None
    return {"x": [row.change for row in rows], "y": y, "name": name, "mode": "lines+markers"}
