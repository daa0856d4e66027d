import struct
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellwatch.engine.state.format import Corrupt, SavedCell, seal, unseal
from cellwatch.errors import CellwatchError

CELL = SavedCell(b"layout..", b"basis...", b"profile.", 2.0, ["eod_imminent:3"], b"row")


def test_format_1_stays_as_it_is():
    body = b"\x01layout..basis...profile.\0\0\0\0\0\0\0\x40\x0e\0eod_imminent:3row"
    value = struct.pack("<I", zlib.crc32(b"fast/a" + body)) + body
    assert seal(b"fast/a", CELL.pack()) == value
    assert SavedCell.unpack(unseal(b"fast/a", value)) == CELL


@given(st.data())
def test_any_flipped_bit_cut_or_other_key_is_noticed(data):
    value = seal(b"fast/a", CELL.pack())
    at = data.draw(st.integers(0, len(value) - 1))
    flipped = bytearray(value)
    flipped[at] ^= 1 << data.draw(st.integers(0, 7))
    for key, damaged in ((b"fast/a", flipped), (b"fast/a", value[:at]), (b"fast/b", value)):
        with pytest.raises(Corrupt):
            unseal(key, damaged)


def test_a_newer_format_is_not_taken_for_damage():
    with pytest.raises(CellwatchError, match="format 2, from a newer cellwatch"):
        unseal(b"k", struct.pack("<I", zlib.crc32(b"k\x02")) + b"\x02")
