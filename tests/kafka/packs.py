"""Packs for the worker's tests, as gateways send them."""

import functools

import orjson

from cellwatch.config.profiles import load_profile
from cellwatch.sources.simulator.fleet import SimulatedFleet
from cellwatch.sources.simulator.pack import SimulatedPack
from tools.rig import cell_messages, gateway_messages, pack_messages

STEP_S = 300


def simulated_pack(pack_id, cells, *faults, **more):
    profile = load_profile("generic-nmc")
    return SimulatedPack(profile, pack_id, cells, step_s=STEP_S, faults=faults, **more)


def reading(pack_id, time, voltages):
    message = {"pack_id": pack_id, "time": time, "current_a": 0.1, "cell_voltages_v": voltages}
    return pack_id.encode(), orjson.dumps(message)


def share(cell_id, time, cells=None):
    """One cell's part of a reading, as release 0.2.0's `publish` sent it."""
    message = {"cellwatch": 1, "cell_id": cell_id, "time": time, "current_a": 0.1}
    message |= {"voltage_v": 3.7, "pack_median_v": 3.7} | ({"pack_cells": cells} if cells else {})
    return cell_id.rpartition("/")[0].encode(), orjson.dumps(message)


def replaced(time, key=None, **whose):
    (owner,) = whose.values()
    return (key or owner).encode(), orjson.dumps({**whose, "time": time, "event": "replaced"})


def without_size(messages):
    """As release 0.1.0 sent them."""
    parsed = ((key, orjson.loads(value)) for key, value in messages)
    return [(k, orjson.dumps({n: v for n, v in m.items() if n != "pack_cells"})) for k, m in parsed]


def _changed(message, change):
    reading = orjson.loads(message[1])
    reading["cell_voltages_v"] = change(reading["cell_voltages_v"])
    return message[0], orjson.dumps(reading)


@functools.cache
def untidy_site(steps=900):
    """Three packs and two lone cells, whose messages come between the cells of a reading.

    `van` sends whole readings; it grows, and a cell is unreadable for a while. `shed/a` sends a
    message a cell, of which some are lost and some come twice. `legacy` does not say its size.
    """
    van = simulated_pack("van", 6, "imbalance:2:0.3", "open_wire:4::40", use="vehicle")
    shed = simulated_pack("shed/a", 4, "weak_cell:3:0.3", "high_resistance:1:3")
    old = simulated_pack("legacy", 3, "self_discharge:2:0.1")
    lone = SimulatedFleet(load_profile("generic-nmc"), 2, seed=3, step_s=STEP_S, life_cycles=8)
    messages = []
    for step in range(steps):
        whole = pack_messages(van.advance(1))
        if step < 100:
            whole = [_changed(whole[0], lambda voltages: voltages[:5])]
        elif 200 < step < 260:
            whole = [_changed(whole[0], lambda voltages: [None, *voltages[1:]])]
        split = cell_messages(shed.advance(1).readings())
        if step % 37 == 5:
            del split[step % 4]
        elif step % 41 == 7:
            split.insert(2, split[step % 3])
        unsized = without_size(cell_messages(old.advance(1).readings()))
        whole *= 1 + (step % 53 == 9)
        between = [*unsized[:1], *whole, *gateway_messages(lone.advance(1))]
        messages += [*split[:2], *between, *split[2:], *unsized[1:]]
    return messages
