"""The records of the changelog.

Every value is a CRC-32 of its key and the rest, a version byte, and a payload. That much will
never change, so any release can tell a damaged record from one that is merely newer.
"""

import hashlib
import struct
import zlib
from typing import NamedTuple

from cellwatch.errors import CellwatchError
from cellwatch.model.profile import Profile

VERSION = 1

_CRC = struct.Struct("<I")
_CELL = struct.Struct("<8s8s8sdH")


class Corrupt(Exception):
    """A saved record is not what was written."""


def seal(key: bytes, payload: bytes) -> bytes:
    version = bytes([VERSION])
    crc = zlib.crc32(payload, zlib.crc32(key + version))
    return b"".join((_CRC.pack(crc), version, payload))


def unseal(key: bytes, value: bytes) -> memoryview:
    rest = memoryview(value)[_CRC.size :]
    if not rest or _CRC.unpack_from(value)[0] != zlib.crc32(rest, zlib.crc32(key)):
        raise Corrupt
    if rest[0] != VERSION:
        raise CellwatchError(
            f"the saved state has format {rest[0]}, from a newer cellwatch than this one, "
            f"which reads format {VERSION}. Upgrade this worker"
        )
    return rest[1:]


def basis_of(profile: Profile) -> bytes:
    """Names the values in whose terms a cell's state is kept. The others may change freely."""
    values = (profile.chemistry, float(profile.capacity_ah), profile.series_cells)
    return hashlib.blake2b(repr(values).encode(), digest_size=8).digest()


class SavedCell(NamedTuple):
    """One cell in one stage."""

    layout: bytes  # the id of the Layout of `row`
    basis: bytes
    fingerprint: bytes  # of the whole profile
    heard: float  # when the worker last had input for it, in Unix time
    firing: list[str]  # its alerts that are not resolved, as "kind:episode"
    row: bytes | memoryview

    def pack(self) -> bytes:
        firing = ",".join(self.firing).encode()
        head = _CELL.pack(self.layout, self.basis, self.fingerprint, self.heard, len(firing))
        return b"".join((head, firing, self.row))

    @classmethod
    def unpack(cls, payload: memoryview) -> "SavedCell":
        layout, basis, fingerprint, heard, length = _CELL.unpack_from(payload)
        start = _CELL.size + length
        firing = str(payload[_CELL.size : start], "ascii").split(",") if length else []
        return cls(layout, basis, fingerprint, heard, firing, payload[start:])
