import numpy as np
import pytest

from cellwatch.lab.hindsight.metrics import (
    HEADLINE,
    Run,
    Watch,
    alert_figures,
    error_figures,
    forecast_figures,
)

AT = np.arange(1000.0, 2001)
LEFT = 2000 - AT


def figures(forecast, half_band=50):
    run = Run(1000, 2000, AT, {HEADLINE: forecast}, forecast - half_band, forecast + half_band)
    return forecast_figures([run], HEADLINE, (0.25, 0.5, 0.75, 0.9), 0.05, "s")


def test_a_forecast_that_is_always_30_s_late():
    assert figures(LEFT + 30) == pytest.approx(
        {
            "mean_error_pct": 3,
            "p95_error_pct": 3,
            "inside_band_pct": 100,
            "band_width_pct": 10,
            "alpha_lambda_pct": 75,  # 30 s is over a fifth of the 100 s left at the last point
            "horizon_s": 1000,
            "horizon_pct": 100,
        }
    )


def test_the_horizon_starts_after_the_last_stray_forecast():
    forecast = np.where((AT < 1100) | (AT == 1599), LEFT + 200, LEFT)
    assert figures(forecast)["horizon_s"] == 400


def test_a_forecast_too_long_by_a_quarter():
    found = figures(1.25 * LEFT)
    assert found["mean_error_pct"] == pytest.approx(25 * np.mean([0.75, 0.5, 0.25, 0.1]))
    assert (found["inside_band_pct"], found["alpha_lambda_pct"], found["horizon_s"]) == (25, 0, 200)


def test_silence_is_as_wrong_as_can_be():
    found = figures(LEFT * np.nan)
    assert (found["mean_error_pct"], found["inside_band_pct"]) == (100, 0)
    assert figures(LEFT + 1e6)["mean_error_pct"] == 100


def test_errors_count_only_answers_and_say_how_many():
    found = error_figures(np.array([3, -4, np.nan, 0]), "k")
    assert found == pytest.approx({"rmse_k": (25 / 3) ** 0.5, "worst_k": 4, "answered_pct": 75})


def test_alerts_are_in_time_late_missed_false_or_repeated():
    def watch(*leads, ended=True):
        return Watch(0, 5000, ended, 5000 - np.array(leads, float), 300)

    ended = [watch(300), watch(280, 100), watch(20), watch(), watch(2000, 300)]
    stopped_early = [watch(200, ended=False), watch(1500, ended=False)]
    assert alert_figures(ended + stopped_early, "s") == {
        "in_time_pct": 40,
        "median_lead_s": 290,
        "shortest_lead_s": 20,
        "missed": 1,
        "late": 1,
        "false": 2,
        "repeated": 1,
    }
