"""The records of the changelog.

Every value is a CRC-32 of its key and the rest, a version byte, and a payload. That much will
never change, so any release can tell a damaged record from one that is merely newer.
"""

import hashlib
import struct
import zlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import orjson

from cellwatch.errors import CellwatchError
from cellwatch.model.profile import Profile
from cellwatch.model.records import Record

VERSION = 1
HEAD, LAYOUT = b"head", b"layout/"  # the key of the one, and how those of the others start

Entry = tuple[bytes, bytes | None]  # a key and its value, which is None once that is gone

_CRC = struct.Struct("<I")
_CELL = struct.Struct("<8s8s8sdH")
_PACK = struct.Struct("<8s8s8s8sdII")
PIECE_BYTES = 500_000  # well under the 1 MB that a broker takes by default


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


def key_of(stage: str, name: str, piece: int | None = None) -> bytes:
    """That of a cell in a stage, or of one piece of a pack."""
    stage += "" if piece is None else f"/{piece}"
    return f"{stage}/{name}".encode(errors="surrogatepass")


def whose(key: bytes) -> tuple[str, str, int | None]:
    """The arguments of `key_of`."""
    stage, _, name = key.decode(errors="replace").partition("/")
    piece, _, pack_id = name.partition("/")
    return (
        (stage, pack_id, int(piece))
        if stage == "pack" and piece.isdecimal()
        else (stage, name, None)
    )


def head_of(drivers: Mapping, counts: Mapping[str, int]) -> Entry:
    """With how many cells or packs each stage has, which shows any that are missing."""
    head = {"counts": {stage: counts[stage] for stage in ("fast", "slow", "fleet")}}
    packs = {"packs": counts["pack"]}  # apart, since 0.1.0 fails on a count that it lacks
    return HEAD, seal(HEAD, orjson.dumps({**drivers, **head, **packs}))


def basis_of(profile: Profile) -> bytes:
    """Names the values in whose terms a cell's state is kept. The others may change freely."""
    values = (profile.chemistry, float(profile.capacity_ah), profile.series_cells)
    return hashlib.blake2b(repr(values).encode(), digest_size=8).digest()


class SavedCell(NamedTuple):
    """One cell in one stage."""

    layout: bytes  # the id of the Layout of `row`
    basis: bytes
    fingerprint: bytes  # of the whole profile
    heard: float  # when the driver last had input for it, in Unix time
    firing: list[str]  # its alerts that are not resolved, as "kind:episode" or "kind:episode:pack"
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


class SavedPack(NamedTuple):
    """One pack with its members. It may be larger than a message, and is saved in pieces."""

    layout: bytes  # the id of the Layout of `row`
    member_layout: bytes  # and of each row in `members`
    basis: bytes
    fingerprint: bytes
    heard: float
    firing: dict[str, Record]  # by id: the kind, cell_id and cells of each unresolved alert
    row: bytes | memoryview
    members: bytes | memoryview

    def pack(self) -> bytes:
        firing = orjson.dumps(self.firing)
        head = _PACK.pack(*self[:5], len(firing), len(self.row))
        return b"".join((head, firing, self.row, self.members))

    @classmethod
    def unpack(cls, payload: memoryview) -> "SavedPack":
        layout, member_layout, basis, mark, heard, length, row_bytes = _PACK.unpack_from(payload)
        firing, rows = payload[_PACK.size :][:length], payload[_PACK.size + length :]
        row, members = rows[:row_bytes], rows[row_bytes:]
        return cls(layout, member_layout, basis, mark, heard, orjson.loads(firing), row, members)


def split_pieces(payload: bytes, size: int = PIECE_BYTES) -> list[bytes]:
    """Each starts with the CRC of the whole, which shows a piece that is missing or is older."""
    crc = _CRC.pack(zlib.crc32(payload))
    return [crc + payload[at : at + size] for at in range(0, len(payload), size)]


def join_pieces(pieces: Sequence[bytes | memoryview]) -> memoryview:
    payload = b"".join(piece[_CRC.size :] for piece in pieces)
    if {bytes(piece[: _CRC.size]) for piece in pieces} != {_CRC.pack(zlib.crc32(payload))}:
        raise Corrupt
    return memoryview(payload)
