from tests.brokers import require_java
from tools.compare import compare
from tools.fault_run import SHORT, fault_run


def test_the_short_fault_run_loses_nothing(tmp_path):
    require_java()
    outcome = fault_run(tmp_path, SHORT, seed=1)
    assert outcome.passed, outcome


def test_it_fails_when_positions_are_saved_before_state(tmp_path):
    require_java()
    plan = SHORT._replace(cells=40, steps=150, workers=1, faults=("kill_saving",))
    estimates = fault_run(tmp_path, plan, seed=1, sabotage=True).verdicts["estimates"]
    assert estimates.wrong and estimates.missing


def test_the_judge_tells_each_kind_of_harm():
    a, b, c = (b'{"cell_id": "a", "time": %d}' % time for time in range(3))
    assert compare([a, b, a, b], [a, b]) == (2, 0, 0, 0, 2)
    assert compare([a, b, a, b], [a, b]).sound
    for published in ([a], [a, b, c], [b, a]):
        assert not compare(published, [a, b]).sound
