"""Break workers and their broker while a fleet reports, then judge the output against `replay`.

    python -m tools.fault_run [--short] [--seed N] [--runs N] [--brokers N] [--sabotage]

It runs brokers of its own, which compact the changelog every few seconds. Half of the kills and
freezes are aimed at the middle of a checkpoint.
"""

import argparse
import contextlib
import itertools
import random
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import orjson
from confluent_kafka import Consumer, TopicPartition

from cellwatch.config.profiles import load_profile
from cellwatch.kafka.local import LocalBroker
from cellwatch.kafka.outbox import Message
from cellwatch.sources.simulator.fleet import SimulatedFleet
from cellwatch.sources.simulator.pack import SimulatedPack
from tools.compare import Verdict, judge
from tools.rig import CELLWATCH, Rig, Worker, cell_messages, gateway_messages, pack_messages, until

PARTITIONS = 6
SESSION_S = 3
_BROKER = {"log.cleaner.backoff.ms": 500, "group.min.session.timeout.ms": 1000}
_CHANGELOG = {
    "cleanup.policy": "compact",
    "segment.ms": "3000",
    "min.cleanable.dirty.ratio": "0.05",
    "delete.retention.ms": "30000",
    "file.delete.delay.ms": "1000",
}
_EACH = ("kill_saving", "freeze_saving", "add", "kill", "remove", "freeze", "crash_broker")
_PACK_CELLS = 8
_PACK_FAULTS = ("imbalance:2:0.3", "weak_cell:5:0.3", "open_wire:3::4", "high_resistance:7:3")

# A worker that commits its positions first, and the state that belongs with them afterwards.
_SABOTAGED = """
from cellwatch.cli.main import main
from cellwatch.kafka.worker import owner

async def send(writer, to, messages, pause, send=owner.send):
    await send(writer, to, [next(messages)])
    await writer.commit_transaction()
    await writer.begin_transaction()
    return await send(writer, to, messages, pause)

owner.send = send
main()
"""


class Plan(NamedTuple):
    cells: int
    steps: int
    workers: int
    faults: tuple[str, ...]
    brokers: int = 1
    packs: int = 4


SHORT = Plan(120, 900, 2, ("kill_saving", "freeze_saving", "remove", "crash_broker"))
LONG = Plan(1000, 1500, 3, (*_EACH, *_EACH[:-1], "restart_broker", "kill_all"), packs=24)


class Faults:
    """Each fault is a method, which returns once the fault is over, not once it is mended."""

    def __init__(self, rig: Rig, brokers: list[LocalBroker], seed: int, sabotage: bool) -> None:
        self._rig, self._brokers, self._random = rig, brokers, random.Random(seed)
        self._program = (sys.executable, "-c", _SABOTAGED) if sabotage else CELLWATCH
        self._earlier_compactions = 0
        self.live: list[Worker] = []

    def add(self) -> None:
        self.live.append(self._rig.start(program=self._program))

    def remove(self) -> None:
        self.add()
        worker = self._random.choice(self.live[:-1])
        self.live.remove(worker)
        if worker.stop():
            worker.check()
        if len(self.live) > 3:
            self.live.pop(0).stop()

    def kill(self) -> None:
        self._kill(self._random.choice(self.live))

    def kill_saving(self) -> None:
        self._kill(self._stopped_while_saving())

    def kill_all(self) -> None:
        for worker in list(self.live):
            self._kill(worker)

    def freeze(self) -> None:
        worker = self._random.choice(self.live)
        worker.process.send_signal(signal.SIGSTOP)
        self._wake(worker)

    def freeze_saving(self) -> None:
        self._wake(self._stopped_while_saving())

    def crash_broker(self) -> None:
        self._restart(LocalBroker.kill)

    def restart_broker(self) -> None:
        self._restart(LocalBroker.stop)

    def compactions(self) -> int:
        """Passes of the brokers' cleaners over the changelog, so far."""
        return self._earlier_compactions + sum(map(self._compactions_in, self._brokers))

    def _compactions_in(self, broker: LocalBroker) -> int:
        return broker.log.read_text().count(f"cleaned log {self._rig.kafka.topic('state')}")

    def _restart(self, end: Callable[[LocalBroker], None]) -> None:
        # Not the controller, if there are others: only it can make them the leaders.
        broker = self._random.choice(self._brokers[1:] or self._brokers)
        end(broker)
        self._earlier_compactions += self._compactions_in(broker)  # a start empties the log
        time.sleep(5 * (len(self._brokers) > 1))
        broker.start()

    def _kill(self, worker: Worker) -> None:
        worker.stop(signal.SIGKILL)
        self.live.remove(worker)
        self.add()

    def _wake(self, frozen: Worker) -> None:
        """Only when others have all its partitions, so that it wakes as a former owner."""
        others = [worker for worker in self.live if worker is not frozen]
        until(lambda: sum(w.metric("partitions") for w in others) == PARTITIONS, "a takeover")
        time.sleep(1.5)
        frozen.process.send_signal(signal.SIGCONT)

    def _stopped_while_saving(self) -> Worker:
        """Suspend a worker that has written cells to the changelog and not yet committed them."""
        with self._probe("read_uncommitted") as written, self._probe("read_committed") as settled:

            def saving(partition: int) -> bool:
                where = TopicPartition(self._rig.kafka.topic("state"), partition)
                ends = [probe.get_watermark_offsets(where, 60)[1] for probe in (written, settled)]
                return ends[0] - ends[1] > 2

            def caught() -> Worker | None:
                worker = self._random.choice(self.live)
                lags = worker.series("cellwatch_lag_messages")
                held = [int(at["partition"]) for at, _ in lags if at["topic"] == "telemetry"]
                deadline = time.monotonic() + 3
                while held and time.monotonic() < deadline:
                    if saving(partition := self._random.choice(held)):
                        worker.process.send_signal(signal.SIGSTOP)
                        time.sleep(0.3)  # a commit may have been on its way
                        if saving(partition):
                            return worker
                        worker.process.send_signal(signal.SIGCONT)
                    time.sleep(0.002)
                return None

            return until(caught, "a checkpoint")

    def _probe(self, isolation: str) -> contextlib.closing[Consumer]:
        options = {"group.id": "unused", "isolation.level": isolation, "log_level": 0}
        return contextlib.closing(
            Consumer({"bootstrap.servers": self._rig.kafka.broker, **options})
        )


class Gateway:
    """A simulated fleet whose cells wear out during the run, packs, and a few broken messages."""

    def __init__(self, plan: Plan, seed: int, copy: Path) -> None:
        profile = load_profile("generic-nmc")
        self._fleet = SimulatedFleet(profile, plan.cells, seed=seed, step_s=60, life_cycles=8)
        self._packs = [
            SimulatedPack(
                profile, f"pack-{k}", _PACK_CELLS, seed=seed, use="vehicle", faults=[fault]
            )
            for k, fault in zip(range(plan.packs), itertools.cycle(_PACK_FAULTS))
        ]
        self._held: list[Message] = []
        self._steps, self._copy = plan.steps, copy
        self.samples = 0
        self.broken: list[bytes] = []
        self.hurry = threading.Event()

    def chunks(self, seconds: float) -> Iterator[list[Message]]:
        """Spread over `seconds`, and then more until told to hurry: no fault may find it idle."""
        step = 0
        with self._copy.open("wb") as file:
            while step < self._steps or not self.hurry.is_set():
                messages = gateway_messages(self._fleet.advance(3))
                self.samples += len(messages) + 3 * _PACK_CELLS * len(self._packs)
                messages += self._of_packs(3)
                file.writelines(value + b"\n" for _, value in messages if value)
                if step % 60 == 0:
                    self.broken.append(b'{"cut short": %d' % step)
                    messages.insert(1, (messages[0][0], self.broken[-1]))
                yield messages
                step += 3
                self.hurry.wait(3 * seconds / self._steps)
            file.writelines(value + b"\n" for _, value in self._held if value)
            yield self._held

    def _of_packs(self, steps: int) -> list[Message]:
        """Every other pack sends a message a cell, and pauses in the middle of a reading."""
        messages, self._held = self._held, []
        for k, pack in enumerate(self._packs):
            readings = pack.advance(steps)
            if k % 2:
                split = cell_messages(readings.readings())
                messages += split[: -_PACK_CELLS // 2]
                self._held += split[-_PACK_CELLS // 2 :]
            else:
                messages += pack_messages(readings)
        return messages


class Outcome(NamedTuple):
    verdicts: dict[str, Verdict]
    compactions: int
    samples: int

    @property
    def passed(self) -> bool:
        """A run that compacted nothing, or left a stream empty, has shown too little."""
        whole = all(verdict.sound and verdict.expected for verdict in self.verdicts.values())
        return whole and self.compactions > 0


@contextlib.contextmanager
def _cluster(folder: Path, size: int) -> Iterator[list[LocalBroker]]:
    inner = ("offsets.topic.replication.factor", "transaction.state.log.replication.factor")
    properties, brokers = _BROKER | dict.fromkeys(inner, size), []
    try:
        for k in range(size):
            first = brokers[0] if brokers else None
            brokers.append(LocalBroker(folder / f"broker-{k}", properties=properties, joins=first))
            brokers[-1].start()
        yield brokers
    finally:
        for broker in brokers:
            broker.kill()


def fault_run(folder: Path, plan: Plan, seed: int, *, sabotage: bool = False) -> Outcome:
    with (
        _cluster(folder, plan.brokers) as brokers,
        Rig(
            folder,
            ",".join(broker.address for broker in brokers),
            "faults",
            every_s=300,
            kafka={"partitions": PARTITIONS, "replication": plan.brokers},
            worker={"checkpoint_s": 2, "session_s": SESSION_S},
        ) as rig,
        ThreadPoolExecutor(1) as pool,
    ):
        rig.create("state", PARTITIONS, _CHANGELOG)
        faults, telemetry = Faults(rig, brokers, seed, sabotage), folder / "telemetry.jsonl"
        for _ in range(plan.workers):
            faults.add()
        faults.live[0].ready()
        gateway, rng, began = Gateway(plan, seed, telemetry), random.Random(seed), time.monotonic()
        sending = pool.submit(rig.send_all, gateway.chunks(seconds=10 * len(plan.faults)))
        try:
            for fault in rng.sample(plan.faults, len(plan.faults)):
                for worker in faults.live:
                    worker.ready()
                time.sleep(rng.uniform(0, 4))
                print(f"{time.monotonic() - began:5.0f} s  {fault}", flush=True)
                getattr(faults, fault)()
        finally:
            gateway.hurry.set()
        sending.result()
        replaying = pool.submit(rig.run, "replay", telemetry, "--out", folder, "--no-report")
        rig.settle()
        for worker in faults.live:
            worker.check()
        replaying.result()
        verdicts = judge(rig, folder) | {"rejected": _judge_rejected(rig, gateway.broken)}
        return Outcome(verdicts, faults.compactions(), gateway.samples)


def _judge_rejected(rig: Rig, broken: list[bytes]) -> Verdict:
    """A file has no offsets, so each broken message is known by its text.

    No fault here destroys input or saved state, so a record that says so is wrong.
    """
    lines = rig.lines("rejected")
    records = list(map(orjson.loads, dict.fromkeys(lines)))
    texts = [record["input"].encode() for record in records if record["reason"] == "not_json"]
    missing = len(set(broken) - set(texts))
    wrong = len(texts) - (len(broken) - missing)
    wrong += sum(record["reason"] in ("input_lost", "state_reset") for record in records)
    return Verdict(len(broken), missing, wrong, 0, len(lines) - len(set(lines)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--short", action="store_true", help="four faults and a small fleet")
    parser.add_argument("--seed", type=int, default=1, help="of the first run")
    parser.add_argument("--runs", type=int, default=1)
    parser.add_argument("--brokers", type=int, default=1, help="each holds a copy of all")
    parser.add_argument("--sabotage", action="store_true", help="save positions before state")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep logs and data here")
    given = parser.parse_args()
    for seed in range(given.seed, given.seed + given.runs):
        with tempfile.TemporaryDirectory() as temporary:
            folder = (given.keep or Path(temporary)) / f"seed-{seed}"
            plan = (SHORT if given.short else LONG)._replace(brokers=given.brokers)
            outcome = fault_run(folder, plan, seed, sabotage=given.sabotage)
        print(f"{'':10}" + "".join(f"{name:>12}" for name in Verdict._fields))
        for name, verdict in outcome.verdicts.items():
            print(f"{name:10}" + "".join(f"{count:12,}" for count in verdict))
        said = f"{outcome.samples:,} samples, {outcome.compactions} compactions"
        print(f"Seed {seed} {'passed' if outcome.passed else 'FAILED'}: {said}\n", flush=True)
        if not outcome.passed:
            sys.exit(1)


if __name__ == "__main__":
    main()
