"""The ids of a pack's cells, as messages and records spell them. Nothing else takes one apart."""

import re

MOST_PACK_CELLS = 4096  # a cell with a higher number is watched alone


def cell_id_of(pack_id: str, number: int) -> str:
    """Cells are numbered from 1."""
    return f"{pack_id}/{number}"


def pack_of(cell_id: str) -> tuple[str, int] | None:
    """The pack and the number in an id like "home/11". Only a pack's reading makes it a member."""
    pack_id, _, digits = cell_id.rpartition("/")
    if pack_id and re.fullmatch(r"[1-9][0-9]{0,3}", digits) and int(digits) <= MOST_PACK_CELLS:
        return pack_id, int(digits)
    return None
