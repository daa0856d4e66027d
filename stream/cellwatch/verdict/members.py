"""Which cells are a pack's, for the records and requests that give only an id."""

from cellwatch.model.ids import cell_id_of, pack_of


def place_of(cell_id: str) -> tuple[str, int]:
    """Its pack and its number. A cell whose id names no pack is its own, with number 0."""
    return pack_of(cell_id) or (cell_id, 0)


def number_of(cell_id: str) -> int:
    return place_of(cell_id)[1]


def short_name(cell_id: str, pack_id: str) -> str:
    """The number of one of this pack's cells, and the whole id of any other."""
    owner, number = place_of(cell_id)
    return str(number) if number and owner == pack_id else cell_id


def retired_with(cell_id: str) -> set[str]:
    """The packs that may go with a cell: a pack goes with its first, and a string is its own."""
    owner, number = place_of(cell_id)
    return {cell_id, owner} if number == 1 else {cell_id}


def id_bounds(pack_id: str) -> tuple[str, str]:
    """As text, the ids of a pack's cells sort between these, so an index can find them."""
    return cell_id_of(pack_id, 0), cell_id_of(pack_id, 9999)
