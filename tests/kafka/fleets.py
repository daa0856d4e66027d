"""Input for the worker's tests, and what `replay` makes of it."""

import functools

import orjson

from cellwatch.config.profiles import load_profile
from cellwatch.engine.stages import Engine
from cellwatch.sources.simulator.fleet import SimulatedFleet
from cellwatch.wire.decode import Decoder
from cellwatch.wire.encode import encode
from tools.compare import ORDERED, compare
from tools.rig import gateway_messages


@functools.cache
def ageing_fleet(cells=4, steps=1500):
    """Messages of cells that wear out before the end."""
    fleet = SimulatedFleet(load_profile("generic-nmc"), cells, seed=3, step_s=60, life_cycles=4)
    return gateway_messages(fleet.advance(steps))


def sample(cell_id, time, voltage_v=3.7):
    message = {"cell_id": cell_id, "time": time, "voltage_v": voltage_v, "current_a": 0.5}
    return cell_id.encode(), orjson.dumps(message)


def replayed(settings, messages):
    """Lines by stream, from one pass with no broker."""
    keys, values = zip(*messages, strict=True)
    samples = Decoder(settings.input).decode(values, keys, need_key=False).readings
    engine = Engine(settings.profiles(), settings.pace())
    output = engine.step(samples)
    lines = {name: [encode(record) for _, record in output.get(name, ())] for name in ORDERED}
    return lines | {"fleet": list(map(encode, engine.fleet()))}


def assert_as_replayed(rig, messages, *, duplicates=False):
    expected = replayed(rig.settings, messages)
    assert expected["estimates"]
    for name in ORDERED:
        verdict = compare(rig.lines(name), expected[name])
        assert verdict.sound and (duplicates or not verdict.duplicates), (name, verdict)
    assert rig.lines("fleet")[-1:] == expected["fleet"]
