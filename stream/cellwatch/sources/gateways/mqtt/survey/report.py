"""What was heard and what to set, as a settings file whose comments are the findings."""

import glob
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import tomli_w

from cellwatch.config.mqtt import MqttSettings
from cellwatch.sources.gateways.mqtt.pace import SLOW_S, too_slow
from cellwatch.sources.gateways.mqtt.routes import Routes
from cellwatch.sources.gateways.mqtt.survey.listen import Heard
from cellwatch.sources.gateways.mqtt.survey.packs import Gateway, Pack
from cellwatch.wire.rejected import quoted

_MOST_PACKS = 30  # of one gateway
_MOST_OTHERS = 12
_KEEPALIVE_ROOT = "R"  # we hear our own requests to a Venus
_MOST_CELL_V = 5
_OPEN_SIGN = ("batmon-ha", "json", "telegraf", "values")
_CONNECTION = ("tls", "fingerprint", "server_name", "ca_file", "cert_file", "key_file", "username")


def report(heard: Heard, gateways: Sequence[Gateway], mqtt: MqttSettings) -> str:
    topics = {arrival.topic for arrival in heard.arrivals}
    lines = _said(
        f"Heard {len(heard.arrivals)} messages on {len(topics)} topics "
        f"at {mqtt.broker} in {heard.seconds:.0f} s."
    )
    for gateway in gateways:
        lines += ["#", *_said(f"{gateway.source.preset} at {quoted(gateway.source.topic)}")]
        lines += [line for finding in _findings(gateway) for line in _said(finding, "  ")]
    routes = Routes([gateway.source for gateway in gateways])
    roots = Counter(topic.partition("/")[0] for topic in sorted(topics))
    read = {topic.partition("/")[0] for topic in topics if routes.find(topic)} | {_KEEPALIVE_ROOT}
    read |= {group for gateway in gateways for group in (*gateway.groups, *gateway.source.exclude)}
    if others := [quoted(root) for root, _ in roots.most_common() if root not in read]:
        names = ", ".join(others[:_MOST_OTHERS]) + " and others" * bool(others[_MOST_OTHERS:])
        lines += ["#", *_said(f"No battery was recognised in the topics that begin with {names}.")]
    if tables := [_settled(gateway) for gateway in gateways if gateway.table]:
        lines += ["", "[mqtt]", *_connection(mqtt)]
        for table in tables:
            lines += ["", "[[mqtt.sources]]", *_pairs(table)]
    for gateway in gateways:
        for pack in gateway.packs[:_MOST_PACKS] if gateway.table else ():
            lines += ["", "[[cells]]", *_cells(pack)]
    return "\n".join(lines)


def _said(text: str, indent: str = "") -> list[str]:
    more = f"# {indent}{indent}"
    return textwrap.wrap(
        text, 100, initial_indent=f"# {indent}", subsequent_indent=more, break_on_hyphens=False
    )


def _findings(gateway: Gateway) -> Iterator[str]:
    source, packs = gateway.source, gateway.packs
    if gateway.table is None:
        heard = packs or gateway.lacking or gateway.refusals
        yield "It is in your settings" + ("." if heard else ", but nothing was heard from it.")
    yield from map(_described, packs[:_MOST_PACKS])
    if packs[_MOST_PACKS:]:
        yield f"There are {len(packs) - _MOST_PACKS} more."
    for group, members in gateway.groups.items():
        names = " and ".join(map(quoted, members))
        yield f"{quoted(group)} only repeats the cells of {names}, so it is left out."
    for device, fields in sorted(gateway.lacking.items())[:_MOST_PACKS]:
        names = " and ".join(quoted(source.fields[name]) for name in fields) or "a usable value"
        advice = " If it has no cells, set per_cell = false." * ("cell_voltages_v" in fields)
        yield f"{quoted(device)} gives no readings. Missing: {names}.{advice}"
    for detail, count in gateway.refusals.most_common(3):
        yield f"{count} refused: {detail}"
    if (slowest_s := max((pack.step_s or 0 for pack in packs), default=0)) > SLOW_S:
        yield f"It {too_slow(source.preset, slowest_s)}."
    elif source.preset == "ovms" and packs and any(pack.step_s is None for pack in packs):
        yield f"By default it {too_slow('ovms', 600)}."
    if packs:
        yield from _of_sign(gateway)
    if gateway.at_qos_0:
        yield "It publishes at QoS 0, so what it sends while cellwatch is stopped is lost."


def _described(pack: Pack) -> str:
    what = f"{pack.cells} cells at {pack.voltage_v:.3f} V"
    if not pack.cells:
        what = f"{pack.voltage_v:.2f} V" + ", no cell voltages" * (pack.voltage_v > _MOST_CELL_V)
    if pack.retained:
        pace = "only what the broker had retained, so its age and pace are unknown"
    elif pack.step_s is None:
        pace = "one reading, so its pace is unknown"
    else:
        pace = f"a reading every {round(pack.step_s, 1 if pack.step_s > 1 else 2):g} s"
    missing = f" Missing: {', '.join(pack.missing[:_MOST_OTHERS])}." if pack.missing else ""
    figures = f" From the BMS it has {', '.join(pack.figures)}." * bool(pack.figures)
    return f"{quoted(pack.id)}: {what}, {pace}.{missing}{figures}"


def _of_sign(gateway: Gateway) -> Iterator[str]:
    right, positive = gateway.sign_is_right(), _positive(gateway)
    if right is False and gateway.table is None:
        yield f'The voltage contradicts the current\'s sign: set current_positive = "{positive}".'
    elif right is not None:
        yield f"The voltage's steps show that positive current is {positive}."
    elif gateway.source.preset in _OPEN_SIGN:
        why = ", as with invert_current on" * (gateway.source.preset == "batmon-ha")
        yield (
            f"Positive current is taken to be {positive}{why * (positive == 'charge')}. "
            "To check that, switch a load on and off a few times while this listens."
        )


def _positive(gateway: Gateway) -> str:
    reversed_ = gateway.sign_is_right() is False
    return "charge" if gateway.charge_is_positive != reversed_ else "discharge"


def _settled(gateway: Gateway) -> dict[str, Any]:
    table = dict(gateway.table or {})
    if gateway.sign_is_right() is False:
        table["current_positive"] = _positive(gateway)
    if gateway.groups:
        table["exclude"] = list(map(glob.escape, gateway.groups))
    first = {key: table[key] for key in ("preset", "topic") if key in table}
    fields = {f"fields.{name}": path for name, path in table.pop("fields", {}).items()}
    return first | table | fields


def _connection(mqtt: MqttSettings) -> list[str]:
    given = mqtt.model_dump(mode="json", include={*_CONNECTION, "password_file"})
    lines = _pairs({"broker": mqtt.broker} | {key: value for key, value in given.items() if value})
    return lines + ["# Give the password as CELLWATCH_MQTT_PASSWORD."] * bool(mqtt.password)


def _cells(pack: Pack) -> list[str]:
    lines = _pairs({"match": glob.escape(pack.id) + "/*" * bool(pack.cells)})
    guess = pack.guess
    lines += _said(guess.sentence())
    likely = guess.likely if guess.likely and guess.likely.profile else None
    if not pack.cells and pack.voltage_v > _MOST_CELL_V:
        if guess.series:
            lines.append(f"series_cells = {guess.series}  # from the cells' extremes: check it")
        elif likely:
            series = guess.fits[likely][0]
            lines.append(
                f"series_cells = {series}  # a guess from {pack.voltage_v:.1f} V: check it"
            )
        else:
            lines.append("# series_cells = 16  # needed: put in the pack's own")
    if likely:
        lines.append(f'profile = "{likely.profile}"  # a guess: check it')
    else:
        lines.append('# profile = "NAME"  # needed, if it is a lithium battery')
    if guess.full_v:
        lines.append(f"full_v = {guess.full_v:g}  # its cells rest above 4.25 V: check it")
    if pack.capacity_ah:
        return [*lines, f"capacity_ah = {pack.capacity_ah:g}  # as the gateway gives it"]
    return [*lines, "# capacity_ah = 100  # needed: put in the pack's own, and remove the first #"]


def _pairs(table: dict[str, Any]) -> list[str]:
    return [f"{key} = {_toml(value)}" for key, value in table.items()]


def _toml(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    text = tomli_w.dumps({"": value}).partition(" = ")[2].strip()
    return "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in text)
