"""Reading files whole, for tests."""

from types import SimpleNamespace

import numpy as np

from cellwatch.config.input import InputSettings
from cellwatch.sources.files.account import collecting
from cellwatch.sources.files.read import read_files
from tests.readings import by_cell


def read(*paths, extra=(), **settings):
    with collecting() as by_file:
        batches = list(read_files(paths, InputSettings(**settings), extra=extra))
    accounts = [account for own in by_file.values() for account in own]
    cells = [by_cell(batch.readings) for batch in batches]
    rows = np.concatenate([each.rows for each in cells])
    return SimpleNamespace(
        batches=batches,
        ids=[cell for each in cells for cell in each.ids],
        cycles=[cycle for batch in batches for cycle in batch.cycles],
        rejected=[record for batch in batches for record in batch.rejected],
        rows=rows,
        accounts=accounts,
        checks=" ".join(check for account in accounts for check in account.checks),
        **{name: rows[name].tolist() for name in rows.dtype.names},
    )


def saved(folder, content, name="cell.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
