"""The name of each question and figure, as limits give it and as tables show it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Question:
    title: str
    labels: dict[str, str]


def _forecast(title: str, unit: str) -> Question:
    labels = {
        "mean_error_pct": "Mean error (%)",
        "p95_error_pct": "p95 error (%)",
        "inside_band_pct": "In 90 % band (%)",
        "band_width_pct": "Band width (%)",
        "alpha_lambda_pct": "Alpha lambda (%)",
        f"horizon_{unit}": f"Horizon ({unit})",
        "horizon_pct": "Horizon (%)",
    }
    return Question(title, labels)


def _alert(title: str, unit: str) -> Question:
    labels = {
        "in_time_pct": "In time (%)",
        f"median_lead_{unit}": f"Median lead ({unit})",
        f"shortest_lead_{unit}": f"Shortest lead ({unit})",
    }
    counts = ("missed", "late", "false", "repeated")
    return Question(title, labels | {name: name.capitalize() for name in counts})


def _estimate(title: str, unit: str, shown: str, **more: str) -> Question:
    labels = {f"rmse_{unit}": f"RMSE ({shown})", f"worst_{unit}": f"Worst ({shown})"}
    return Question(title, labels | more | {"answered_pct": "Answered (%)"})


_TWO_SIGMA = {"inside_band_pct": "Within 2 sigma (%)"}
_OF_ANY_BATTERY = {
    "eod": _forecast("Time to empty", "s"),
    "eod_alert": _alert("Alert of running out", "s"),
    "soc": _estimate("State of charge", "pct", "points", **_TWO_SIGMA),
    "capacity": _estimate("Capacity", "pct", "%", last_error_pct="Last error (%)", **_TWO_SIGMA),
    "energy": _estimate("Energy left", "pct", "%"),
}
QUESTIONS = {
    **_OF_ANY_BATTERY,
    "eol": _forecast("End of life", "cycles"),
    "eol_alert": _alert("Alert: end of life near", "cycles"),
    "core": _estimate("Core temperature", "k", "K"),
    "voltage": _estimate("Predicted voltage", "mv", "mV"),
    **{
        f"pack_{k}": Question(f"Pack: {q.title.lower()}", q.labels)
        for k, q in _OF_ANY_BATTERY.items()
    },
    "pack_limiting_cell": Question("Pack: limiting cell", {"right_pct": "Right (%)"}),
}
