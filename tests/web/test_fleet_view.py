import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellwatch.verdict.readable import KEYS
from cellwatch.web import fleet_state, fleet_view
from cellwatch.web.cell_state import ESTIMATES, Track
from cellwatch.web.fleet_view import SORTS, FleetView
from tests.web.records import alert, estimate, health, pack

NOW = 10_000.0


def view_of(*records, **options):
    view = FleetView(lambda: NOW, **options)
    for stream, record in records:
        view.add(stream, record, NOW)
    return view


def ids(view, search="", status="", sort="attention", offset=0, limit=50):
    return [row["cell_id"] for row in view.page(search, status, sort, offset, limit)["cells"]]


def test_cells_that_need_attention_come_first():
    view = view_of(
        ("health", health("fine", 1, soh=0.99)),
        ("health", health("worn", 1, soh=0.85)),
        ("alerts", alert("low", "eod_imminent")),
        ("alerts", alert("hot", "over_temperature")),
    )
    view.add("estimates", estimate("gone", 0), NOW - 901)
    assert ids(view) == ["hot", "low", "gone", "worn", "fine"]
    assert view.fleet()["statuses"] == {"critical": 1, "warning": 1, "silent": 1, "ok": 2}
    assert ids(view, status="silent") == ["gone"]
    assert ids(view, search="O", offset=1, limit=2) == ["low", "gone"]
    assert [a["cell_id"] for a in view.alerts(5)["alerts"]] == ["hot", "low"]


def test_worn_cells_do_not_hide_one_that_needs_attention_now():
    view = view_of(
        ("health", health("dead", 1, soh=0.7)),
        ("alerts", alert("dead", "eol_reached", time=9)),
        ("alerts", alert("dead", "imbalance", time=3)),
        ("alerts", alert("aged", "eol_approaching", time=9)),
        ("alerts", alert("low", "eod_imminent", time=2)),
        ("alerts", alert("hot", "thermal_runaway", time=1)),
    )
    assert ids(view) == ["hot", "dead", "low", "aged"]
    listed = [a["cell_id"] for a in view.alerts(9)["alerts"]]
    assert listed == ["hot", "dead", "dead", "low", "aged"]


def test_unknown_values_sort_last_in_both_directions():
    left = {"a": None, "b": 5.0, "c": 0.0}
    view = view_of(*(("estimates", estimate(name, 0, eod_s=s)) for name, s in left.items()))
    assert ids(view, sort="eod_s") == ["c", "b", "a"]
    assert ids(view, sort="-eod_s") == ["b", "c", "a"]
    assert ids(view, sort="-cell_id") == ["c", "b", "a"]


def test_records_sent_twice_leave_the_same_view():
    records = [("estimates", estimate("c", t)) for t in range(9)]
    records += [("alerts", alert("c", "eod_imminent", firing)) for firing in (True, False)]
    records += [("health", health("c", n)) for n in (1, 2)]

    def shown(view):
        return orjson.dumps(view.cell("c"), option=orjson.OPT_SERIALIZE_NUMPY)

    assert shown(view_of(*records, *records[4:])) == shown(view_of(*records))
    assert view_of(*records).alerts(5)["total"] == 0


def test_a_long_firing_alert_outlasts_many_short_ones():
    routine = [alert("c", "eod_imminent", on, n) for n in range(100) for on in (True, False)]
    cell = view_of(*(("alerts", a) for a in [alert("c", "eol_reached"), *routine])).cell("c")
    assert cell["firing"] == ["eol_reached"]
    assert len(cell["alerts"]) == 20


@pytest.mark.parametrize("alerts_first", [True, False])
def test_a_retired_cell_is_forgotten_whichever_topic_is_read_first(alerts_first):
    view = view_of()

    def read_alerts():
        for name in ("retired", "reset"):
            view.add("alerts", alert(name, "eol_reached"), 100)
        view.add("alerts", alert("reset", "imbalance"), 300)

    def read_health():
        for name in ("retired", "reset"):
            view.add("health", health(name, 500), 100)
            view.forget(name, 200)

    for read in (read_alerts, read_health)[:: 1 if alerts_first else -1]:
        read()
    assert ids(view) == ["reset"]
    assert (view.cell("reset")["firing"], view.cell("reset")["health"]) == (["imbalance"], {})


def test_memory_is_bounded_by_cells_and_by_points(monkeypatch):
    track = Track(ESTIMATES.fields, budget=2000, longest=500, thin=False)
    for module in fleet_state, fleet_view:
        monkeypatch.setattr(module, "ESTIMATES", track)
    records = (("estimates", estimate(f"c{n}", t)) for n in range(150) for t in range(300))
    view = view_of(*records, max_cells=100)
    assert (len(view.cells), view.evicted, view.cell("c0")) == (100, 50, None)
    assert sum(len(view.cell(name)["estimates"]["time"]) for name in view.cells) <= 1.5 * 2000
    assert view.cell("c149")["estimates"]["time"][-1] == 299


def test_a_long_life_is_thinned_and_keeps_both_ends():
    cycles = view_of(*(("health", health("c", n)) for n in range(1, 5001))).cell("c")["history"]
    assert len(cycles["cycle"]) <= 1000
    assert (cycles["cycle"][0], cycles["cycle"][-1]) == (1, 5000)


def test_packs_come_most_urgent_first_with_the_alerts_of_their_cells():
    packs = (("packs", pack(name)) for name in ("a", "b", "b/2", "string"))
    alerts = alert("b/11", "weak_cell"), alert("b/3", "weak_cell"), alert("string", "over_voltage")
    view = view_of(*packs, *(("alerts", one) for one in alerts), ("packs", pack("a", soc=0.1)))
    page = view.pack_page(0, 3)
    assert page["total"] == 4
    assert [(p["pack_id"], p["status"], p["firing"], len(p["alerts"])) for p in page["packs"]] == [
        ("string", "critical", ["over_voltage"], 1),
        ("b", "warning", ["weak_cell"], 2),
        ("a", "ok", [], 0),
    ]
    assert page["packs"][2].items() >= pack("a", soc=0.1).items()


def test_packs_are_bounded_and_forgotten_with_their_cells():
    view = view_of(*(("packs", pack(f"p{n}")) for n in range(5)), max_cells=3)
    assert list(view.packs) == ["p2", "p3", "p4"]
    view.forget("p3/1", 1e12)
    view.add("packs", pack("p3"), 1e11)
    assert list(view.packs) == ["p2", "p4"]


JUNK = st.recursive(
    st.none() | st.booleans() | st.floats(allow_nan=False) | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=2),
    max_leaves=3,
)


@pytest.mark.parametrize("stream", KEYS)
@given(data=st.data())
def test_a_foreign_record_never_breaks_the_view(stream, data):
    good = estimate("x", 1) | health("x", 1, time=1) | alert("x", "imbalance") | pack("x")
    good |= dict.fromkeys(("capacity_sigma_ah", "imbalance_ah", "leak_per_day"), 0.01)
    damage = st.dictionaries(st.sampled_from(sorted(good)), JUNK, min_size=1, max_size=3)
    record = data.draw(JUNK | damage.map(lambda fields: good | fields))
    view = view_of(("estimates", estimate("c", 0)), ("health", health("c", 1)), (stream, record))
    for sort in SORTS:
        assert "c" in ids(view, sort=sort)
    views = [view.fleet(), view.alerts(9), view.cell("x"), view.pack_page(0, 9), view.pack("x")]
    assert orjson.dumps(views, option=orjson.OPT_SERIALIZE_NUMPY)
