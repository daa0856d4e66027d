from cellwatch.model.ids import MOST_PACK_CELLS, cell_id_of
from cellwatch.verdict.members import id_bounds, retired_with, short_name


def test_only_a_packs_own_cell_is_named_by_its_number():
    names = [short_name(cell_id, "a/2") for cell_id in ("a/2/11", "a/2", "b/11", "a/2/011")]
    assert names == ["11", "a/2", "b/11", "a/2/011"]


def test_a_pack_is_retired_with_its_first_cell_alone():
    assert retired_with("a/1") == {"a/1", "a"}
    assert retired_with("a/11") == {"a/11"}


def test_every_cell_of_a_pack_sorts_between_its_bounds():
    low, high = id_bounds("a")
    assert all(low < cell_id_of("a", n) < high for n in range(1, MOST_PACK_CELLS + 1))
    assert not any(low < other < high for other in ("a", "a0", "ab/1", "a-1/1"))
