"""A batch of readings as each cell sees it, whatever its arrays share."""

from types import SimpleNamespace

from cellwatch.model.reading import MEASURED


def by_cell(readings):
    """The id and the measured fields of each sample, and the row that it is in."""
    chosen = [row for row, width in enumerate(readings.widths()) for _ in range(width)]
    rows = readings.rows.take(chosen)[list(MEASURED)].astype([(name, float) for name in MEASURED])
    ids = []
    for row in range(len(readings)):
        if numbers := readings.numbers_of(row):
            own, cells = rows[len(ids) :][: len(numbers)], readings.cells_of(row)
            own["voltage_v"] = readings.cell_voltages_v[cells]
            own["temperature_c"] = readings.cell_temperatures_c[cells]
        ids += readings.cell_ids_of(row)
    return SimpleNamespace(ids=ids, rows=rows, row=chosen)


def bits(readings):
    """Equal for batches that mean the same."""
    cells, rows = by_cell(readings), readings.rows
    return cells.ids, cells.rows.tobytes(), rows[["cells", "only_cell"]].tolist(), readings.events
