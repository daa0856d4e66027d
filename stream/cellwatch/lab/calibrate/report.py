"""What a calibration fitted, how well, and what its data could not show."""

import math
from collections import Counter

import numpy as np

from cellwatch.lab.calibrate.fit import Calibration, Trace
from cellwatch.lab.calibrate.stretches import Floats
from cellwatch.model import compiled
from cellwatch.model.profile import Profile
from cellwatch.web.page import Block, Chart, Heading, Table

_MOST_CHARTS = 12
_CHART_POINTS = 1500
_POOR_FIT_MV = 50


def _rmse_mv(trace: Trace) -> float:
    return 1000 * math.sqrt(np.mean(trace.miss_v**2))


def fit_table(result: Calibration) -> Table:
    rows = [
        [
            trace.stretch.name,
            round(float(trace.stretch.temperature_c.mean())),
            round(100 * float(trace.soc[0])),
            round(100 * float(trace.soc[-1])),
            round(float(np.abs(trace.stretch.current_c).max()), 2),
            round(_rmse_mv(trace), 1),
        ]
        for trace in result.traces
    ]
    columns = [
        "Stretch",
        "Mean temp. (C)",
        "From SOC (%)",
        "To SOC (%)",
        "Peak (C-rate)",
        "RMSE (mV)",
    ]
    return Table(columns, rows, "Voltage fit", "The model runs open loop, on the current alone.")


def fitted(result: Calibration) -> list[str]:
    profile, thermal = result.profile, result.thermal
    socs = np.concatenate([trace.soc for trace in result.traces]).clip(0, 1)
    temperatures_c = np.concatenate([trace.stretch.temperature_c for trace in result.traces])
    lines = [
        f"OCV and resistances, from {socs.min():.0%} to {socs.max():.0%} SOC and from "
        f"{round(temperatures_c.min())} to {round(temperatures_c.max())} C.",
        f"Noise levels: {1000 * profile.filter.voltage_noise_v:g} mV a reading, and the model's "
        "own error by SOC and temperature.",
    ]
    if thermal:
        core = thermal.core_rmse_k
        lines.append(
            f"The thermal model: surface to {thermal.surface_rmse_k:.2f} K RMS open loop"
            + (f", and the core estimate to {core:.2f} K." if math.isfinite(core) else ".")
        )
    return lines


def unseen(result: Calibration, base_name: str, rejected: Counter[str]) -> list[str]:
    stretches = [trace.stretch for trace in result.traces]
    socs = np.concatenate([trace.soc for trace in result.traces])
    temperatures_c = np.concatenate([s.temperature_c for s in stretches])
    empty = compiled.compile_profiles([result.profile])[0]["empty_soc"]
    holds_ah = (1 - empty) * result.profile.capacity_ah
    from_base = f"from {base_name}"
    doubts = {
        f"No test starts or ends full, or has reference_soc, so SOC is placed by {base_name}'s "
        "OCV.": all(s.full_at is None and np.isnan(s.reference_soc).all() for s in stretches),
        f"No test comes near empty, so the knee that ends a discharge is {from_base}.": (
            socs.min() > empty + 0.15
        ),
        f"No test comes near full, so the top of the OCV is {from_base}.": socs.max() < 0.9,
        f"No long charge was seen, so hysteresis is mostly {from_base}.": all(
            np.max(np.maximum.accumulate(s.drawn) - s.drawn) < 0.2 for s in stretches
        ),
        "There is no slow test, so OCV and slow polarisation are hard to tell apart.": not any(
            np.ptp(s.drawn) > 0.5 and np.median(np.abs(s.current_c)) < 0.12 for s in stretches
        ),
        f"The current seldom steps, so the split among the branches is mostly {from_base}.": (
            sum(np.sum(np.abs(np.diff(s.current_c)) > 0.2) for s in stretches) < 50
        ),
        f"The tests span under 15 K, so the effect of temperature is mostly {from_base}.": (
            np.ptp(temperatures_c) < 15
        ),
        f"No thermometer saw the cell warm up, so the thermal model is {from_base}.": (
            result.thermal is None
        ),
        f"With no core_temperature_c, the resistance from core to surface is {from_base}.": (
            result.thermal is not None and math.isnan(result.thermal.core_rmse_k)
        ),
        f"The cell empties at {empty:.0%} SOC: it holds about {holds_ah:.3g} "
        "Ah. If that is a new cell, give it as --capacity-ah.": abs(empty) > 0.1,
        "The fit is poor. Check the chemistry of --profile, --capacity-ah and the units.": (
            np.median([_rmse_mv(trace) for trace in result.traces]) > _POOR_FIT_MV
        ),
        f"Samples left out: {', '.join(f'{n:,} {why}' for why, n in rejected.items())}.": rejected,
    }
    return [sentence for sentence, applies in doubts.items() if applies]


def profile_blocks(profile: Profile, found: list[str], doubts: list[str]) -> list[Block]:
    model = compiled.compile_profiles([profile])[0]
    shown = (min(model["empty_soc"], 0) <= compiled.SOC_GRID) & (compiled.SOC_GRID <= 1)
    soc_pct = 100 * compiled.SOC_GRID[shown]
    at = {c: model["table"][list(compiled.TEMPERATURE_GRID_C).index(c), shown] for c in (0, 25, 45)}
    ocv_v, hysteresis_v = at[25][:, compiled.OCV], at[25][:, compiled.HYSTERESIS]
    sides = {"After charge": ocv_v + hysteresis_v, "After discharge": ocv_v - hysteresis_v}
    milliohms = {
        f"{c} C": 1000 * t[:, compiled.SERIES : compiled.ERROR].sum(1) / model["capacity_ah"]
        for c, t in at.items()
    }
    blocks: list[Block] = [Heading("Fitted"), *found]
    blocks += [Heading("What the data could not show"), *doubts] if doubts else []
    blocks += [
        _chart("OCV at 25 C", soc_pct, sides, "SOC (%)", "V"),
        _chart("Resistance, all branches", soc_pct, milliohms, "SOC (%)", "mOhm"),
    ]
    return blocks


def page(result: Calibration, doubts: list[str]) -> list[Block]:
    blocks = [*profile_blocks(result.profile, fitted(result), doubts), fit_table(result)]
    least_mv = sorted(map(_rmse_mv, result.traces))[-_MOST_CHARTS:][0]  # the worst are shown
    for trace in (trace for trace in result.traces if _rmse_mv(trace) >= least_mv):
        s = trace.stretch
        blocks.append(voltage_chart(s.name, s.time, s.voltage_v, trace.model_v))
    return blocks


def voltage_chart(title: str, time: Floats, measured_v: Floats, model_v: Floats) -> Chart:
    each = math.ceil(len(time) / _CHART_POINTS)
    lines = {"Measured": measured_v[::each], "Model": model_v[::each]}
    return _chart(title, (time[::each] - time[0]) / 3600, lines, "Hours", "V")


def _chart(title: str, x: np.ndarray, lines: dict, x_title: str, y_title: str) -> Chart:
    data = [
        {"name": name, "mode": "lines", "x": x.round(4), "y": y.astype(float).round(4)}
        for name, y in lines.items()
    ]
    layout = {"xaxis": {"title": {"text": x_title}}, "yaxis": {"title": {"text": y_title}}}
    return Chart(title, {"data": data, "layout": layout})
