"""`cellwatch simulate`."""

import functools
import math
import re
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from cellwatch.cli import options
from cellwatch.errors import CellwatchError
from cellwatch.sources.simulator.faults import KINDS, Fault

_FILE_HOURS = 24.0
_CELLS, _CELLS_PER_PACK = 10, 16
_FAULT_HELP = (
    f"KIND is one of {', '.join(KINDS)}. Add :AMOUNT, and then :START_HOURS, to set those. "
    "CELL is 11 for a cell of the first pack, or 2/11 for one of the second. May be repeated."
)
_pack_option = functools.partial(Option, rich_help_panel="Packs")


def simulate(
    out: Annotated[
        Path | None, Option(metavar="FILE", help="A .csv, .parquet or .jsonl file to write.")
    ] = None,
    broker: options.Broker = None,
    cells: Annotated[
        int | None, Option(min=1, max=1_000_000, help="How many lone cells (default 10).")
    ] = None,
    hours: Annotated[
        float | None, Option(help="Simulated time (default: 24 to a file, for ever to a broker).")
    ] = None,
    step: Annotated[float, Option(min=0.01, max=600, metavar="S", help="Between samples.")] = 10.0,
    life_cycles: Annotated[
        int | None, Option(min=5, help="Speed up ageing, to about this life.")
    ] = None,
    noise: Annotated[float, Option(min=0, max=100, help="Scales the sensors' noise.")] = 1.0,
    seed: Annotated[int, Option(min=0, help="The same seed gives the same cells.")] = 0,
    truth: Annotated[
        bool,
        Option(
            "--truth",
            help="Add reference_soc and core_temperature_c to the file; "
            "for packs, reference_soc and reference_capacity_ah.",
        ),
    ] = False,
    speed: Annotated[
        float, Option(min=0, help="To a broker: times real time. 0 is as fast as it goes.")
    ] = 1.0,
    packs: Annotated[
        int | None, _pack_option(min=1, max=1000, help="Make this many packs, not lone cells.")
    ] = None,
    cells_per_pack: Annotated[
        int | None, _pack_option(min=2, max=400, help="Cells in series (default 16).")
    ] = None,
    use: Annotated[
        str | None, _pack_option(metavar="NAME", help="home (default) or vehicle.")
    ] = None,
    fault: Annotated[list[str] | None, _pack_option(metavar="KIND:CELL", help=_FAULT_HELP)] = None,
    balancing: Annotated[
        bool, _pack_option("--balancing", help="Bleed the highest cells near the top of a charge.")
    ] = False,
    config: options.CellConfig = options.GROUP,
) -> None:
    """Make the telemetry of cells that cycle and age, or of packs, in a file or on a broker."""
    if (out is None) == (broker is None):
        raise CellwatchError("give one of --out FILE and --broker HOST:PORT")
    if truth and broker:
        raise CellwatchError("--truth needs --out: a broker gets only what sensors would send")
    if math.isnan(step + noise + speed):
        raise CellwatchError("--step, --noise and --speed must be numbers")
    if hours is not None and not 0 < hours < math.inf:
        raise CellwatchError("--hours must be a number above 0")
    if packs and cells:
        raise CellwatchError("--cells counts lone cells; with --packs, give --cells-per-pack")
    if packs and life_cycles:
        raise CellwatchError("--life-cycles is for lone cells: simulated packs do not age")
    if not packs and (cells_per_pack or use is not None or fault or balancing):
        raise CellwatchError("--cells-per-pack, --use, --fault and --balancing need --packs N")
    faults = _faults_by_pack(fault or [], packs or 0)

    import time

    from cellwatch.cli.running import run_until_stopped
    from cellwatch.lab import simulate as telemetry
    from cellwatch.sources.simulator.fleet import SimulatedFleet
    from cellwatch.sources.simulator.pack import SimulatedPack

    settings = config.load(kafka__broker=broker)
    profile, start_time = settings.load(), 0.0 if out else float(int(time.time()))
    alike: dict[str, Any] = {"seed": seed, "step_s": step, "start_time": start_time, "noise": noise}
    if packs:
        size, use = cells_per_pack or _CELLS_PER_PACK, "home" if use is None else use
        made = [
            SimulatedPack(
                profile, f"pack-{n}", size, use=use, faults=own, balancing=balancing, **alike
            )
            for n, own in enumerate(faults, 1)
        ]
        cells = packs * size
        write = functools.partial(telemetry.write_pack_file, made)
        batches = functools.partial(telemetry.pack_batches, made)
    else:
        cells = cells or _CELLS
        fleet = SimulatedFleet(profile, cells, life_cycles=life_cycles, **alike)
        write = functools.partial(telemetry.write_file, fleet)
        batches = functools.partial(telemetry.batches, fleet)
    if out:
        steps = math.ceil(3600 * (hours or _FILE_HOURS) / step)
        write(steps, out, truth=truth)
        print(f"Wrote {cells * steps:,} samples to {out}")
    else:
        from cellwatch.sources.gateways.publish import publish

        to_send = batches(math.ceil(3600 * hours / step) if hours else math.inf)
        print(f"Sending to {settings.kafka.topic('telemetry')}. Ctrl-C stops.", flush=True)
        run_until_stopped(publish(settings.kafka, to_send, speed))


def _faults_by_pack(texts: list[str], packs: int) -> list[list[Fault]]:
    faults: list[list[Fault]] = [[] for _ in range(packs)]
    for text in texts:
        named = re.fullmatch(r"([^:]*:)(\d{1,9})/(.*)", text)
        pack, rest = (int(named[2]), named[1] + named[3]) if named else (1, text)
        if not 1 <= pack <= packs:
            raise CellwatchError(f"--fault {text}: the packs are numbered 1 to {packs}")
        try:
            faults[pack - 1].append(Fault.parse(rest))
        except CellwatchError as error:
            raise CellwatchError(f"--fault {text}: {error}") from None
    return faults
