"""What each per-sample alert says to a person, and the figures behind it."""

from collections.abc import Iterator

from cellwatch.alerts.record import alert_record
from cellwatch.alerts.rules import Kind, Sensor, eod_horizon_s
from cellwatch.fast.cell import Cell
from cellwatch.model.durations import MINUTES, duration
from cellwatch.model.profile import Profile
from cellwatch.model.reading import Reading
from cellwatch.model.records import Record, known

SIGN_REMEDY = (
    'If charging is positive, set input.current_positive = "charge" in the settings, '
    "or CELLWATCH_INPUT_CURRENT_POSITIVE=charge. For an MQTT gateway, set current_positive in its "
    "[[mqtt.sources]]."
)
RESOLVED = {
    Kind.EOD_IMMINENT: "The discharge has ended, or its end is no longer near.",
    Kind.OVER_VOLTAGE: "The voltage is back under its limit.",
    Kind.UNDER_VOLTAGE: "The voltage is back above its limit.",
    Kind.OVER_TEMPERATURE: "The core has cooled.",
    Kind.THERMAL_RUNAWAY: "The cell has stopped heating itself.",
    Kind.SELF_DISCHARGE: "The cell holds its charge at rest again.",
    Kind.POWER_FADE: "The resistance has come back down.",
    Kind.SENSOR_FAULT: "The sensors read sensibly again.",
}
_ALLOWED_FOR = (Sensor.LAG, Sensor.SWAPPED)
SENSOR = {
    Sensor.IMPOSSIBLE: "The voltage or current keeps being impossible.",
    Sensor.SIGN: "The voltage rises with the load, so the current's sign is probably the other "
    f"way round. {SIGN_REMEDY}",
    Sensor.FROZEN: "The voltage does not move when the current does.",
    Sensor.PROBE: "The temperature probe is missing or broken. Estimates go on without it.",
    Sensor.OPEN_WIRE: "Its voltage has jumped as no cell's can, which is how a broken sense wire "
    "reads. Measure the cell with a meter, and check the wire. The pack is followed without it.",
    Sensor.LAG: "The voltage and the current are read at different moments. They are now paired "
    "again, but it is better to have the gateway read them together.",
    Sensor.SWAPPED: "The voltage jumped and stayed, so the battery seems to have been swapped. Its "
    'charge is being found again. If it is another battery, send a "replaced" event.',
    Sensor.PROFILE: "This profile does not fit: much charge was drawn under the voltage at which "
    "it is nearly empty. No capacity is given. Check the chemistry, series_cells and capacity_ah.",
}


def changed_alerts(
    cell_id: str, cell: Cell, reading: Reading, profile: Profile, hint: str
) -> Iterator[Record]:
    """Those that fired or resolved at this sample. `hint` is why the sample was dropped, if so."""
    state = cell.alerts
    for kind in Kind:
        if state.changed >> kind & 1:
            firing = bool(state.firing >> kind & 1)
            sentence, figures = _describe(kind, cell, reading, profile)
            message = f"{sentence} {hint}".strip() if firing else RESOLVED[kind]
            if kind == Kind.SENSOR_FAULT and not firing and state.sensor in _ALLOWED_FOR:
                message = "The estimators have allowed for it."
            episode, time = int(state.episode[kind]), float(reading.time)
            yield alert_record(cell_id, time, kind.name.lower(), episode, firing, message, figures)


def handed_over(cell_id: str, cell: Cell, reading: Reading) -> Iterator[Record]:
    """End the alerts that were firing when a cell came to be watched as part of its pack."""
    said = "The cell is now watched as part of its pack, which will raise this again if it holds."
    for kind in Kind:
        if cell.alerts.changed >> kind & 1:
            episode = int(cell.alerts.episode[kind])
            yield alert_record(
                cell_id, float(reading.time), kind.name.lower(), episode, False, said, {}
            )


def _describe(kind: Kind, cell: Cell, reading: Reading, profile: Profile) -> tuple[str, Record]:
    limits, thermal, degradation = profile.alerts, cell.thermal, cell.degradation
    voltage_v = float(reading.voltage_v) / profile.series_cells
    match kind:
        case Kind.EOD_IMMINENT:
            eod = cell.eod
            horizon_s = eod_horizon_s(limits.eod_horizon_s, float(eod.working_c))
            left = duration(eod.median_s, MINUTES)
            sentence = f"The cut-off is about {left} away at the expected load."
            if eod.low_s < 0.5 * eod.median_s:
                sentence += " A peak of load could reach it much sooner."
            return sentence, {
                "eod_s": known(eod.median_s, 1),
                "eod_s_p05": known(eod.low_s, 1),
                "eod_s_p95": known(eod.high_s, 1),
                "horizon_s": known(horizon_s, 0),
            }
        case Kind.OVER_VOLTAGE | Kind.UNDER_VOLTAGE:
            side, limit_v = "above", profile.full_v + limits.over_voltage_margin_v
            if kind == Kind.UNDER_VOLTAGE:
                side, limit_v = "under", profile.cutoff_v - limits.under_voltage_margin_v
            figures = {"voltage_v": known(voltage_v, 4), "limit_v": known(limit_v, 4)}
            return (
                f"The cell is at {voltage_v:.2f} V, {side} its limit of {limit_v:.2f} V.",
                figures,
            )
        case Kind.OVER_TEMPERATURE:
            core_c, limit_c = thermal.core_c, limits.core_temperature_c
            figures = {"core_temperature_c": known(core_c, 1), "limit_c": limit_c}
            return f"The core is at {core_c:.0f} C, above its limit of {limit_c:g} C.", figures
        case Kind.THERMAL_RUNAWAY:
            rise = 60 * thermal.rise_k_s
            return f"The cell is heating by {rise:.0f} K a minute, more than its load explains.", {
                "temperature_c": known(thermal.surface_c, 1),
                "rise_k_min": known(rise, 2),
                "unexplained_heat_w": known(thermal.unexplained_w, 2),
            }
        case Kind.SELF_DISCHARGE:
            loss = degradation.loss_per_day
            figures = {"loss_per_day": known(loss, 4), "limit": limits.self_discharge_per_day}
            return f"At rest the cell loses {100 * loss:.0f} % of its charge a day.", figures
        case Kind.POWER_FADE:
            ratio = degradation.resistance_ratio
            figures = {"resistance_ratio": known(ratio, 3), "limit": limits.power_fade_ratio}
            return f"The resistance is {ratio:.1f} times its early value.", figures
    cause = Sensor(cell.alerts.sensor)
    return SENSOR[cause], {"cause": cause.name.lower()}
