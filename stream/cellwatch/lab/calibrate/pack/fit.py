"""From the packs in a recording to one profile, or to the reason why there is none."""

import math
from dataclasses import dataclass

import numpy as np

from cellwatch.errors import CellwatchError
from cellwatch.fast.records.alerts import SIGN_REMEDY
from cellwatch.lab.calibrate.noise import Residuals, error_table
from cellwatch.lab.calibrate.pack.follow import Followed, History
from cellwatch.lab.calibrate.pack.tables import Learned
from cellwatch.lab.calibrate.points import voltages
from cellwatch.lab.calibrate.stretches import Floats
from cellwatch.lab.calibrate.tables import figures
from cellwatch.model.compiled import Model, compile_profiles
from cellwatch.model.profile import Profile

LEAST_STEPS = 50
_LEAST_CYCLES = 1.0
_LEAST_SPAN = 0.25  # of SOC
_SETTLING_SHARE = 1 / 3  # of the throughput: until then, SOC was read off a curve not yet learned
_CAPACITIES = 0.4, 1.25  # over the rating; beyond these, it or the chemistry is wrong
_UNFIT_V = 0.05
_OTHER_CHEMISTRY_V = 0.16  # over half a curve, learning can bend any base into a fit
_BEYOND_FULL_V = 0.15
_OTHER_PACK_V = 0.008  # the residuals are of the very readings that placed SOC, and flatter the fit


@dataclass(frozen=True)
class SettledPoints:
    """A pack's points, once its estimator had settled."""

    time: Floats
    soc: Floats  # on the learned curve
    pack_soc: Floats
    voltage_v: Floats
    drive: Floats  # a row of Drive's fields for each, but for temperature
    temperature_c: Floats

    @classmethod
    def of(cls, history: History) -> "SettledPoints":
        settled = _SETTLING_SHARE * history.points[-1].cycles
        points = [point for point in history.points if point.cycles >= settled]
        time, _, soc, pack_soc, voltage_v, drives = map(np.array, zip(*points, strict=True))
        return cls(time, soc, pack_soc, voltage_v, drives[:, :-1].copy(), drives[:, -1].copy())

    @property
    def moved(self) -> Floats:
        """The SOC that each stands for, so that a night at rest does not outvote a discharge."""
        return np.abs(np.diff(self.soc, prepend=self.soc[0])).clip(1e-4, 0.03)

    def model_v(self, profile: Profile, soc: Floats) -> Floats:
        terms = voltages(compile_profiles([profile]), soc, self.drive, self.temperature_c)
        return terms[:, :4] @ [1, 1, -1, -1]

    def rmse_v(self, model_v: Floats) -> float:
        return math.sqrt(np.average((self.voltage_v - model_v) ** 2, weights=self.moved))


@dataclass(frozen=True)
class PackCalibration:
    profile: Profile
    history: History
    settled: SettledPoints
    soc: Floats  # of the points, on the profile's scale
    model_v: Floats  # and the voltage there, by the profile and by the base
    base_v: Floats


def calibrate(base: Profile, followed: Followed) -> PackCalibration:
    """Of several packs, the one whose curve is best known. A mean would blur their knees."""
    first_reason = ""
    for history in sorted(followed.packs, key=_doubt):
        if not (reason := _lacking(base, history, followed.first_fault)):
            result = _fitted(base, history)
            if not (reason := _unfit(base, result)):
                return result
        first_reason = first_reason or f"pack {history.pack_id} {reason}"
    others = " No other pack in the files does better." if len(followed.packs) > 1 else ""
    raise CellwatchError(f"no profile can be learned: {first_reason}{others}")


def _doubt(history: History) -> float:
    return history.state.ends.typical_sigma if history.points else math.inf


def _lacking(base: Profile, history: History, first_fault: str) -> str:
    if not history.points:
        return f"has no usable reading. {first_fault}".rstrip()
    voltage_v = np.array([point.voltage_v for point in history.points])
    step_c = np.diff([point.drive.current_c for point in history.points])
    agree = np.sign(step_c * np.diff(voltage_v))[np.abs(step_c) > 0.05]
    if len(agree) >= 10 and agree.mean() > 0.3:
        return f"has a voltage that rises with discharge, so the sign is reversed. {SIGN_REMEDY}"
    if (highest_v := np.quantile(voltage_v, 0.9)) > base.full_v + _BEYOND_FULL_V:
        return (
            f"has cells at {highest_v:.2f} V, but those of {base.name} are full at "
            f"{base.full_v:g} V. Give its chemistry as --profile."
        )
    needed = (
        f"Record {_LEAST_CYCLES:g} full cycle or more in all, over {_LEAST_SPAN:.0%} of its charge "
        f"or more, and check that it holds about {base.capacity_ah:g} Ah (--capacity-ah)."
    )
    if (cycles := history.state.typical.cycles) < _LEAST_CYCLES:
        return f"went through only {cycles:.2f} of a full cycle. {needed}"
    if (span := np.ptp(SettledPoints.of(history).soc)) < _LEAST_SPAN:
        return f"used only {span:.0%} of its charge. {needed}"
    whole = history.state.ends
    if not _CAPACITIES[0] < (held := whole.cell_full - whole.cell_empty) < _CAPACITIES[1]:
        return (
            f"seems to hold {held * base.capacity_ah:.3g} Ah, against a rating of "
            f"{base.capacity_ah:g} Ah. Check --capacity-ah, and the chemistry of --profile."
        )
    return ""


def _unfit(base: Profile, result: PackCalibration) -> str:
    if (miss_v := result.settled.rmse_v(result.base_v)) > _OTHER_CHEMISTRY_V:
        return f"is {1000 * miss_v:.0f} mV from {base.name}. Give its chemistry as --profile."
    if (miss_v := result.settled.rmse_v(result.model_v)) < _UNFIT_V:
        return ""
    return (
        f"is still {1000 * miss_v:.0f} mV from what was learned, so {base.name} does not fit it. "
        "Check the chemistry of --profile, --capacity-ah and the units."
    )


def _fitted(base: Profile, history: History) -> PackCalibration:
    settled, model = SettledPoints.of(history), Model(compile_profiles([base])[0])
    usual_c = float(np.average(settled.temperature_c, weights=settled.moved))
    learned = Learned(base, model, history.state, usual_c)
    tables = learned.circuit(history.load_steps >= LEAST_STEPS)
    profile = base.model_copy(update={"ocv": learned.ocv(), "circuit": tables})
    soc = learned.new_soc(settled.soc)
    model_v = settled.model_v(profile, soc)
    miss_v = np.hypot(settled.voltage_v - model_v, _OTHER_PACK_V)
    residuals = Residuals(soc, miss_v, settled.temperature_c, settled.moved)
    error_v = error_table(np.array(tables.soc), np.array(tables.error_v), [residuals])
    tables = tables.model_copy(update={"error_v": figures(error_v)})
    profile = profile.model_copy(update={"circuit": tables})
    return PackCalibration(profile, history, settled, soc, model_v, settled.model_v(base, soc))
