"""Whether a record is enough like its schema to be shown or told: a topic can hold anything."""

from typing import Annotated, Any

import msgspec

from cellwatch.model.ids import MOST_PACK_CELLS

# The streams that the pages show, each with the field that says whose a record is.
KEYS = {
    "estimates": "cell_id",
    "health": "cell_id",
    "alerts": "cell_id",
    "fleet": "profile",
    "packs": "pack_id",
    "cycles": "cell_id",
}

_Time = Annotated[float, msgspec.Meta(ge=-1e15, le=1e15)]
_Count = Annotated[int, msgspec.Meta(ge=0, le=1 << 53)]
_Number = Annotated[float, msgspec.Meta(ge=-1e30, le=1e30)] | None


def _shape(needed: dict[str, Any], numbers: str = "", **optional: Any) -> type:
    optional |= dict.fromkeys(numbers.split(), _Number)
    with_defaults = [(name, kind, None) for name, kind in optional.items()]
    return msgspec.defstruct("Shape", [*needed.items(), *with_defaults])


_SHARED = "voltage_v current_a temperature_c soc soc_sigma capacity_ah capacity_sigma_ah eod_s"
_SHAPES = {
    "estimates": _shape(
        {"cell_id": str, "time": _Time},
        f"{_SHARED} core_temperature_c resistance_ohm eod_s_p05 eod_s_p95",
    ),
    "health": _shape(
        {"cell_id": str, "cycle": _Time},
        "soh capacity_ah eol_capacity_ah measured_capacity_ah "
        "rul_cycles rul_cycles_p05 rul_cycles_p95 rul_days rul_days_p05 rul_days_p95",
    ),
    "alerts": _shape(
        dict.fromkeys(("cell_id", "id", "kind", "severity", "state", "message"), str),
        time=_Time | None,
        cells=list[str] | None,
        pack_id=str | None,
        figures=dict[str, Any] | None,
    ),
    "fleet": _shape({"profile": str}),
    "packs": _shape(
        {"pack_id": str, "time": _Time},
        f"{_SHARED} soh energy_wh imbalance_ah cell_voltage_min_v cell_voltage_max_v "
        "bms_soc bms_capacity_ah bms_trust empty_v",
        cells=Annotated[int, msgspec.Meta(ge=1, le=MOST_PACK_CELLS)],
        cells_read=_Count,
    ),
    "cycles": _shape({"cell_id": str}, "time resistance_in_pack leak_per_day window_share"),
}


def is_readable(stream: str, record: Any) -> bool:
    try:
        msgspec.convert(record, _SHAPES[stream])
    except msgspec.ValidationError:
        return False
    return True
