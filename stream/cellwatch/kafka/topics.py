"""Making the topics, and checking those that are there."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence

from aiokafka import TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.client import AIOKafkaClient

from cellwatch.config.kafka import LEAST_MESSAGE_BYTES, KafkaSettings
from cellwatch.errors import CellwatchError
from cellwatch.kafka.batches import count_partitions
from cellwatch.kafka.client import connection, explained, new_consumer, reach_all, started
from cellwatch.kafka.insides import client_of
from cellwatch.kafka.requests import Config, broker_settings, topic_settings

log = logging.getLogger(__name__)

_FOR_EVER = {"cleanup.policy": "delete", "retention.ms": "-1"}
_CONFIG = {
    "telemetry": {"cleanup.policy": "delete"},
    "estimates": {"cleanup.policy": "delete"},
    "packs": {"cleanup.policy": "delete"},
    "rejected": {"cleanup.policy": "delete"},
    "cycles": _FOR_EVER,
    "health": _FOR_EVER,
    "alerts": _FOR_EVER,
    "fleet": {"cleanup.policy": "compact"},
    # Only closed segments are compacted, and a restore reads whatever is not.
    "state": {
        "cleanup.policy": "compact",
        "segment.bytes": str(64 << 20),
        "segment.ms": str(3600_000),
        "min.cleanable.dirty.ratio": "0.4",
    },
}
TOPICS = tuple(_CONFIG)  # a worker's
_CONFIG["published"] = {"cleanup.policy": "compact"}
_ONE_PARTITION = ("fleet", "published")
_POLICY_MATTERS = ("telemetry", "cycles", "health", "state")
_FORBIDDEN = (errors.PolicyViolationError, errors.InvalidConfigurationError)
_COPIES = 3
_RECOUNT_S = 5
_WITHOUT = {
    "min.insync.replicas": "the cluster's own value decides how many brokers must hold a write",
    "retention.ms": "its old records will expire, which shortens the dashboard's history",
    "cleanup.policy": "it has the cluster's own",
}


@contextlib.asynccontextmanager
async def administer(kafka: KafkaSettings) -> AsyncIterator[AIOKafkaAdminClient]:
    await reach_all(kafka)
    admin = AIOKafkaAdminClient(**connection(kafka))
    with explained(kafka):
        try:
            await admin.start()
            yield admin
        except TimeoutError:
            raise errors.RequestTimedOutError("no answer") from None
        finally:
            await admin.close()


async def partition_counts(admin: AIOKafkaAdminClient, kafka: KafkaSettings) -> dict[str, int]:
    """Of our topics that exist, by short name."""
    # Asking for a topic by name can make the broker create it, with the wrong settings.
    found = {t["topic"]: len(t["partitions"]) for t in await admin.describe_topics()}
    return {name: found[kafka.topic(name)] for name in _CONFIG if found.get(kafka.topic(name))}


async def usual_copies(admin: AIOKafkaAdminClient) -> int:
    """How many the cluster keeps of its own offsets, up to 3. It does not vary with outages."""
    for topic in await admin.describe_topics():
        if topic["topic"] == "__consumer_offsets" and topic["partitions"]:
            return min(_COPIES, len(topic["partitions"][0]["replicas"]))
    told = await broker_settings(client_of(admin))
    return min(_COPIES, int(told.get("offsets.topic.replication.factor", 1)))


async def _ask(admin: AIOKafkaAdminClient, topic: NewTopic, *, trial: bool) -> Exception | None:
    """Returns the cluster's objection."""
    ((_, code, *detail),) = (await admin.create_topics([topic], validate_only=trial)).topic_errors
    kind = errors.for_code(code)
    if kind in (errors.NoError, errors.TopicAlreadyExistsError):
        return None
    return kind(((any(detail) and detail[0]) or kind.__name__).rstrip("."))


async def _copies(admin: AIOKafkaAdminClient, kafka: KafkaSettings, name: str) -> int:
    """The controller counts a broker that is down, though no list of brokers shows it."""
    if kafka.replication:
        return kafka.replication
    copies = _COPIES
    while copies > 1:
        objection = await _ask(admin, NewTopic(kafka.topic(name), 1, copies), trial=True)
        if not isinstance(objection, errors.InvalidReplicationFactorError):
            break
        copies -= 1
    if copies < _COPIES and copies < (usual := await usual_copies(admin)):
        raise CellwatchError(
            f"the cluster is set up for {usual} copies (offsets.topic.replication.factor), but "
            f"only {copies} can be made now, and a topic keeps that number for good. Start the "
            "other brokers. If there are no others, lower that setting on the broker"
        )
    return copies


async def _allowed(admin: AIOKafkaAdminClient, wanted: NewTopic, needed: Config) -> Config:
    """Those of its settings that the cluster takes."""
    kept = dict(needed)
    for key, value in wanted.topic_configs.items():
        shape = wanted.name, wanted.num_partitions, wanted.replication_factor
        if not await _ask(admin, NewTopic(*shape, None, kept | {key: value}), trial=True):
            kept[key] = value
    return kept


async def create(
    admin: AIOKafkaAdminClient,
    kafka: KafkaSettings,
    names: Sequence[str],
    partitions: int,
    *,
    trial: bool = False,
) -> list[str]:
    """Returns what had to be left out. A trial creates nothing."""
    copies, remarks = await _copies(admin, kafka, names[0]), []
    # Else a write that only one broker holds counts as safe.
    safe = {"min.insync.replicas": "2"} if copies >= 3 else {}

    async def one(name: str) -> None:
        config, count = safe | _CONFIG[name], 1 if name in _ONE_PARTITION else partitions
        topic = NewTopic(kafka.topic(name), count, copies, None, config)
        objection = await _ask(admin, topic, trial=trial)
        if isinstance(objection, _FORBIDDEN):
            # Deleting is Kafka's default, and `check_cleanup` finds a cluster where it is not.
            needed = {"cleanup.policy": "compact"} if name == "state" else {}
            topic.topic_configs = await _allowed(admin, topic, needed)
            objection = await _ask(admin, topic, trial=trial)
        if objection:
            raise CellwatchError(
                f"cannot create the topic {topic.name}: {objection.args[0]}. Put that right, or "
                f"create it with {count} partition{'s' * (count > 1)} and "
                f"cleanup.policy={config['cleanup.policy']}, and grant access to it"
            )
        for key in sorted(config.keys() - topic.topic_configs.keys()):
            outcome = _WITHOUT.get(key, "a restore may take longer")
            remarks.append(f"the cluster forbids {key}={config[key]} on {topic.name}, so {outcome}")

    for failure in await asyncio.gather(*map(one, names), return_exceptions=True):
        if failure:
            raise failure
    return remarks


async def _create(
    admin: AIOKafkaAdminClient, kafka: KafkaSettings, names: Sequence[str], partitions: int
) -> dict[str, int]:
    for remark in await create(admin, kafka, names, partitions):
        log.warning("%s", remark)
    for _ in range(300):  # the brokers learn of it a moment after the controller
        counts = await partition_counts(admin, kafka)
        if all(name in counts for name in names):
            return counts
        await asyncio.sleep(0.05)
    raise CellwatchError(
        f"cannot see the topics {kafka.topic('*')} after creating them; check the access rights"
    )


async def ensure_topics(kafka: KafkaSettings, names: Iterable[str] = TOPICS) -> dict[str, int]:
    """Create those of `names` that are missing. Returns the partition counts, by short name.

    It is the first call to make: it raises CellwatchError if the broker cannot be reached.
    """
    async with administer(kafka) as admin:
        counts = await partition_counts(admin, kafka)
        if "telemetry" in names and "telemetry" not in counts:  # alone: the others follow it
            partitions = counts.get("state", kafka.partitions)
            counts = await _create(admin, kafka, ["telemetry"], partitions)
        if missing := [name for name in names if name not in counts]:
            counts = await _create(admin, kafka, missing, counts.get("telemetry", kafka.partitions))
        return counts


def check_partitions(kafka: KafkaSettings, counts: dict[str, int], expected: int) -> None:
    """A cell's input, output and state share one partition number, so the counts must agree."""
    for name in TOPICS:
        if name not in counts:
            raise CellwatchError(f"the topic {kafka.topic(name)} has been deleted")
        if name != "fleet" and counts[name] != expected:
            raise CellwatchError(
                f"{kafka.topic(name)} has {counts[name]} partitions but {kafka.topic('state')} "
                f"has {expected}, so cells would be parted from their state. "
                + _recount(max(expected, *counts.values()))
            )


def _recount(partitions: int) -> str:
    return (
        f"Stop the workers and gateways, and run `cellwatch repartition --partitions {partitions}`"
    )


async def settings_of(
    client: AIOKafkaClient, kafka: KafkaSettings, names: Iterable[str]
) -> dict[str, Config]:
    """By short name, for those that the broker tells."""
    short, tries_left = {kafka.topic(name): name for name in names}, 50
    while True:
        try:
            return {short[t]: told for t, told in (await topic_settings(client, short)).items()}
        except errors.UnknownTopicOrPartitionError:  # this broker has yet to learn of it
            if not (tries_left := tries_left - 1):
                raise
            await asyncio.sleep(0.1)


def check_settings(kafka: KafkaSettings, told: Mapping[str, Config]) -> None:
    """Refuse those under which the broker would delete state or unread input, or take no state."""
    for name in _POLICY_MATTERS:
        needed = _CONFIG[name]["cleanup.policy"]
        if (policy := told.get(name, {}).get("cleanup.policy", needed)) != needed:
            raise CellwatchError(
                f"{kafka.topic(name)} has cleanup.policy={policy}, under which Kafka would delete "
                f"records that are still needed. Set it to {needed}"
            )
    limit = int(told.get("state", {}).get("max.message.bytes", LEAST_MESSAGE_BYTES))
    if limit < LEAST_MESSAGE_BYTES:
        raise CellwatchError(
            f"{kafka.topic('state')} has max.message.bytes={limit}, too little for a cell's saved "
            f"state. Raise it to {LEAST_MESSAGE_BYTES} or more"
        )


async def check_cleanup(kafka: KafkaSettings) -> None:
    async with administer(kafka) as admin:
        told = await settings_of(client_of(admin), kafka, _POLICY_MATTERS)
    if untold := [kafka.topic(name) for name in _POLICY_MATTERS if name not in told]:
        log.warning("the broker does not tell the cleanup.policy of %s", ", ".join(untold))
    check_settings(kafka, told)


def sources_of(kafka: KafkaSettings, name: str, counts: dict[str, int]) -> list[TopicPartition]:
    return [TopicPartition(kafka.topic(name), p) for p in range(counts.get(name, 0))]


def recounted(before: int, now: int) -> CellwatchError:
    return CellwatchError(
        f"the state was saved with {before} partitions and the topics now have {now}, so cells "
        f"would be parted from their state. {_recount(now)}"
    )


async def prepare(kafka: KafkaSettings) -> int:
    """Make and check all that a worker needs. Returns the number of partitions."""
    counts = await ensure_topics(kafka)
    await check_counts(kafka, counts)
    await check_cleanup(kafka)
    return counts["state"]


async def check_counts(kafka: KafkaSettings, counts: dict[str, int]) -> None:
    check_partitions(kafka, counts, counts["state"])
    # One checkpoint covers every partition of the health topic, and so tells how many there were.
    with explained(kafka):
        before = len(await committed(kafka, sources_of(kafka, "health", counts)))
    if before not in (0, counts["state"]):
        raise recounted(before, counts["state"])


async def while_counts_hold(kafka: KafkaSettings, counts: dict[str, int]) -> None:
    """Raises once a topic has more partitions, which whoever took `counts` does not use."""
    names = {kafka.topic(name): count for name, count in counts.items()}
    async with started(new_consumer(kafka)) as probe:
        while True:
            await asyncio.sleep(_RECOUNT_S)
            with contextlib.suppress(errors.KafkaError):  # the broker is away
                for topic, now in (await count_partitions(probe, list(names))).items():
                    if now > names[topic]:
                        raise CellwatchError(
                            f"{topic} now has {now} partitions; start again to use them all"
                        )


@contextlib.asynccontextmanager
async def watching_counts(
    kafka: KafkaSettings, counts: dict[str, int]
) -> AsyncIterator["asyncio.Task[None]"]:
    """`while_counts_hold`, in the background."""
    task = asyncio.create_task(while_counts_hold(kafka, counts))
    try:
        yield task
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


async def committed(
    kafka: KafkaSettings, sources: list[TopicPartition]
) -> dict[TopicPartition, int]:
    """The positions of the workers' latest checkpoints, for those sources that have one."""
    admin = AIOKafkaAdminClient(**connection(kafka))
    try:
        await admin.start()
        for tries_left in reversed(range(100)):
            try:
                offsets = await admin.list_consumer_group_offsets(kafka.prefix, None, sources)
                break
            except errors.KafkaError as error:  # the group's coordinator may be starting
                if not (error.retriable and tries_left):
                    raise
                await asyncio.sleep(0.2)
    finally:
        await admin.close()
    return {source: saved.offset for source, saved in offsets.items() if saved.offset >= 0}


async def delete_topics(kafka: KafkaSettings) -> None:
    """Delete every topic of ours under the prefix."""
    async with administer(kafka) as admin:
        await admin.delete_topics([kafka.topic(n) for n in await partition_counts(admin, kafka)])
