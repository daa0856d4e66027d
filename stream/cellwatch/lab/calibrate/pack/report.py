"""What a pack's recording taught, and what it could not."""

import numpy as np

from cellwatch.lab.calibrate.pack.fit import LEAST_STEPS, PackCalibration
from cellwatch.lab.calibrate.pack.follow import Followed, History
from cellwatch.lab.calibrate.report import profile_blocks, voltage_chart
from cellwatch.web.page import Block, Table

_ENOUGH_CYCLES = 5
_NEAR_EMPTY, _NEAR_FULL = 0.1, 0.95
_WIDE_K = 15
_OTHER_CHEMISTRY_V = 0.08
_CHARTED_POINTS = 1500


def pack_table(result: PackCalibration, followed: Followed) -> Table:
    rated_ah = result.profile.capacity_ah

    def row(history: History) -> list[object]:
        whole, points = history.state.ends, history.points
        return [
            history.pack_id,
            round((points[-1].time - points[0].time) / 86400, 1),
            round(float(history.state.typical.cycles), 1),
            float(f"{whole.capacity * rated_ah:.4g}"),
            float(f"{whole.capacity_sigma * rated_ah:.2g}"),
            "yes" if history is result.history else "no",
        ]

    columns = ["Pack", "Days", "Full cycles", "Capacity (Ah)", "Sigma (Ah)", "Used"]
    note = "The profile is from the pack whose curve is best known." * (len(followed.packs) > 1)
    return Table(columns, [row(pack) for pack in followed.packs if pack.points], "Packs", note)


def fitted(result: PackCalibration) -> list[str]:
    settled, whole = result.settled, result.history.state.ends
    rated_ah = result.profile.capacity_ah
    coldest_c, hottest_c = _temperatures_c(result)
    return [
        f"OCV, resistance and hysteresis of the typical cell of pack {result.history.pack_id}, "
        f"from {settled.pack_soc.min():.0%} to {settled.pack_soc.max():.0%} SOC and from "
        f"{coldest_c:.0f} to {hottest_c:.0f} C.",
        f"The model's own error. It is {1000 * settled.rmse_v(result.model_v):.1f} mV RMS from the "
        f"readings, where the base profile is {1000 * settled.rmse_v(result.base_v):.1f} mV.",
        f"The pack holds {whole.capacity * rated_ah:.4g} Ah, with a sigma of "
        f"{whole.capacity_sigma * rated_ah:.2g} Ah. The profile keeps the rating of "
        f"{rated_ah:g} Ah, against which health is measured.",
    ]


def _temperatures_c(result: PackCalibration) -> list[float]:
    return np.quantile(result.settled.temperature_c, [0.01, 0.99]).tolist()


def unseen(result: PackCalibration, followed: Followed, base_name: str) -> list[str]:
    history, socs, rejected = result.history, result.settled.pack_soc, followed.rejected
    cycles, (coldest_c, hottest_c) = history.state.typical.cycles, _temperatures_c(result)
    from_base = f"from {base_name}"
    base_miss_v = result.settled.rmse_v(result.base_v)
    doubts = {
        f"The cells are {1000 * base_miss_v:.0f} mV {from_base}, which is much for cells of one "
        "chemistry. Check that of --profile.": base_miss_v > _OTHER_CHEMISTRY_V,
        f"The recording is short, at {cycles:.1f} full cycles, so much of the curve is still "
        f"{from_base}. Record {_ENOUGH_CYCLES} or more.": cycles < _ENOUGH_CYCLES,
        f"The pack never came near empty, so the curve under {socs.min():.0%}, with the knee that "
        f"ends a discharge, has its shape {from_base}, and capacity rests on that.": (
            socs.min() > _NEAR_EMPTY
        ),
        f"The pack never came near full, so the curve over {socs.max():.0%} has its shape "
        f"{from_base}, and capacity rests on that.": socs.max() < _NEAR_FULL,
        "The load seldom steps, so the lag, and the split of resistance among the branches, are "
        f"{from_base}.": history.load_steps < LEAST_STEPS,
        f"The pack stayed within {_WIDE_K} K, so the effect of temperature is {from_base}.": (
            hottest_c - coldest_c < _WIDE_K
        ),
        f"A pack teaches resistance at its mean temperature, so the effect of temperature is "
        f"{from_base}.": hottest_c - coldest_c >= _WIDE_K,
        f"A pack's recording does not teach the thermal model, so that is {from_base}.": True,
        f"Samples of lone cells were left out: {followed.lone_samples:,}. Calibrate on those "
        "first, and give the result as --profile.": followed.lone_samples,
        f"Samples left out: {', '.join(f'{n:,} {why}' for why, n in rejected.items())}.": rejected,
    }
    return [sentence for sentence, applies in doubts.items() if applies]


def page(result: PackCalibration, followed: Followed, doubts: list[str]) -> list[Block]:
    last = slice(-_CHARTED_POINTS, None)
    title = f"The typical cell of {result.history.pack_id}, at the end of the recording"
    return [
        *profile_blocks(result.profile, fitted(result), doubts),
        pack_table(result, followed),
        voltage_chart(
            title, result.settled.time[last], result.settled.voltage_v[last], result.model_v[last]
        ),
    ]
