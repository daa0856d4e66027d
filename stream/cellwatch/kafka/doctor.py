"""Checks of a cluster that name the cause and the cure, where a client would retry in silence.

Each tries the thing itself, since a managed cluster does not show its settings. The settings, where
they can be seen, only make the advice exact.
"""

import asyncio
import logging
import time
from collections.abc import Iterable
from typing import Literal, NamedTuple

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.client import CoordinationType
from aiokafka.protocol.group import JoinGroupRequest
from aiokafka.protocol.transaction import InitProducerIdRequest

from cellwatch.config.kafka import KafkaSettings
from cellwatch.config.settings import Settings
from cellwatch.errors import CellwatchError
from cellwatch.kafka import topics
from cellwatch.kafka.changelog import TRANSACTION_MS, writer_id
from cellwatch.kafka.client import BATCH_BYTES, fitted
from cellwatch.kafka.insides import client_of
from cellwatch.kafka.requests import UNSUPPORTED, Config, broker_settings, has_members
from cellwatch.kafka.worker.assignor import PROTOCOL

log = logging.getLogger(__name__)

_SURE_S = 3  # to wait for a coordinator, when the settings show why there is none
_PATIENCE_S = 30  # and when they do not: a new cluster takes a while to make one
_LOGS = {
    CoordinationType.GROUP: ("consumer offsets", "offsets.topic.replication.factor"),
    CoordinationType.TRANSACTION: ("transaction log", "transaction.state.log.replication.factor"),
}


class Finding(NamedTuple):
    level: Literal["ok", "warning", "fault"]  # a worker cannot run with a fault
    text: str


def heed(findings: Iterable[Finding]) -> None:
    """Log what is amiss, and raise the last fault."""
    faults = []
    for level, text in findings:
        if level == "warning":
            log.warning("%s", text)
        elif level == "fault":
            faults.append(text)
    for text in faults[:-1]:
        log.error("%s", text)
    if faults:
        raise CellwatchError(faults[-1])


async def examine(settings: Settings) -> list[Finding]:
    """Every check. It creates none of our topics, and does not disturb running workers."""
    findings = []
    try:
        findings += await check_cluster(settings)
        sound = all(finding.level != "fault" for finding in findings)
        findings += await _check_as_a_worker_would(settings.kafka, sound)
        findings += await check_topics(settings.kafka)
    except CellwatchError as error:
        findings.append(Finding("fault", str(error)))
    return findings


async def first_fault(settings: Settings) -> str:
    """Or failing that, a warning that explains a stall."""
    findings = await examine(settings)
    causes = [text for level, text in findings if level == "fault"]
    causes += [text for _, text in findings if _NO_WRITES in text]
    return causes[0] if causes else ""


async def check_cluster(settings: Settings) -> list[Finding]:
    kafka = settings.kafka
    async with topics.administer(kafka) as admin:  # which tries each advertised address
        checks = _Cluster(admin, settings, await broker_settings(client_of(admin)))
        brokers = _count(checks.brokers, "broker")
        reached = f"Kafka at {kafka.broker} has {brokers}, and each is reached"
        found = await asyncio.gather(checks.transactions(), checks.group())
        return [Finding("ok", reached), *found[0], *found[1]]


class _Cluster:
    def __init__(self, admin: AIOKafkaAdminClient, settings: Settings, told: Config) -> None:
        self._admin, self._client, self._told = admin, client_of(admin), told
        self.brokers = len(self._client.cluster.brokers())
        self._kafka, self._session_s = settings.kafka, settings.worker.session_s

    async def transactions(self) -> list[Finding]:
        node = await self._coordinator(CoordinationType.TRANSACTION, writer_id(self._kafka, 0))
        if isinstance(node, Finding):
            return [node]
        # Not under a worker's id, which would fence that worker.
        name, deadline = writer_id(self._kafka, "doctor"), time.monotonic() + _PATIENCE_S
        while True:
            try:
                node = await self._admin.find_coordinator(name, CoordinationType.TRANSACTION)
                answer = await self._client.send(node, InitProducerIdRequest(name, TRANSACTION_MS))
                if answer.error_code:
                    raise errors.for_code(answer.error_code)
            except errors.InvalidTransactionTimeout:
                cure = f"Raise the brokers' transaction.max.timeout.ms to {TRANSACTION_MS}"
                return [
                    Finding("fault", f"the cluster allows too little time for a checkpoint. {cure}")
                ]
            except (errors.TransactionalIdAuthorizationFailed, errors.ConcurrentTransactions):
                pass  # the workers' own ids are allowed; or another worker is making this check
            except errors.KafkaError as error:
                if error.retriable and time.monotonic() < deadline:
                    await asyncio.sleep(0.2)
                    continue
                least = self._told.get("transaction.state.log.min.isr", "unknown")
                text = (
                    f"the transaction log takes no writes ({type(error).__name__}). The cluster "
                    f"has {_count(self.brokers, 'broker')} up, and its "
                    f"transaction.state.log.min.isr is {least}. Start the other brokers, or lower "
                    "that setting"
                )
                return [Finding("fault", text)]
            return [Finding("ok", "transactions work")]

    async def group(self) -> list[Finding]:
        node = await self._coordinator(CoordinationType.GROUP, self._kafka.prefix)
        if isinstance(node, Finding):
            return [node]
        return [await self._session(node), await self._members(node)]

    async def _coordinator(self, kind: CoordinationType, key: str) -> int | Finding:
        (name, setting), began = _LOGS[kind], time.monotonic()
        wanted = int(self._told.get(setting, 0))
        while time.monotonic() - began < (_SURE_S if wanted > self.brokers else _PATIENCE_S):
            try:
                return await self._admin.find_coordinator(key, kind)
            except errors.TransactionalIdAuthorizationFailed:
                ids = writer_id(self._kafka, "")
                cure = f"Grant Write and Describe on the transactional ids that begin with {ids}"
                return Finding("fault", f"this user may not use transactions. {cure}")
            except errors.GroupAuthorizationFailedError:
                cure = "Grant Read and Describe on it"
                return Finding("fault", f"this user may not use the group {key}. {cure}")
            except errors.KafkaError as error:
                if not error.retriable:
                    raise
            await asyncio.sleep(0.2)
        up = _count(self.brokers, "broker")
        if 0 < wanted <= self.brokers:
            text = f"no broker has taken on the cluster's {name}, with {up} up. Read their logs"
            return Finding("fault", text)
        wants = f"wants {wanted} replicas" if wanted else "is not there, and may want more replicas"
        also = " and transaction.state.log.min.isr=1" * (kind == CoordinationType.TRANSACTION)
        return Finding(
            "fault",
            f"the cluster's {name} topic {wants}, but it has {up} up. Start the other brokers, or "
            f"set {setting}={self.brokers}{also} on each broker and restart it",
        )

    async def _session(self, node: int) -> Finding:
        """The broker checks the timeout, and then turns away a member that it does not know."""
        group, session_ms = self._kafka.prefix, int(self._session_s * 1000)
        request = JoinGroupRequest(
            group, session_ms, session_ms, "doctor", None, "consumer", [(PROTOCOL, b"")]
        )
        asked = f"worker.session_s is {self._session_s:g}"
        least_s, most_s = (
            int(self._told.get(f"group.{end}.session.timeout.ms", 0)) / 1000
            for end in ("min", "max")
        )
        if most_s:
            accepted = least_s <= self._session_s <= most_s
        else:
            code = (await self._client.send(node, request)).error_code
            accepted = code != errors.InvalidSessionTimeoutError.errno
        if accepted:
            return Finding("ok", f"{asked}, which the brokers accept")
        if self._session_s < least_s:
            cure = f"under the brokers' group.min.session.timeout.ms. Set it to {least_s:g} or more"
        elif most_s:
            cure = f"over the brokers' group.max.session.timeout.ms. Set it to {most_s:g} or less"
        else:
            cure = (
                "outside the brokers' group.min.session.timeout.ms and "
                "group.max.session.timeout.ms. Set it between them; the least is usually 6"
            )
        return Finding("fault", f"{asked}, {cure}")

    async def _members(self, node: int) -> Finding:
        name = self._kafka.prefix
        try:
            in_use = await has_members(self._client, node, name)
            (answer,) = await self._admin.describe_consumer_groups([name], node)
        except UNSUPPORTED:
            return Finding("warning", f"the broker does not tell who is in the group {name}")
        ((_, _, state, _, _, members, *_),) = answer.groups
        others = {f"{c} at {h.lstrip('/')}" for _, c, h, *_ in members if c != "cellwatch"}
        if not others and not (in_use and state == "Dead"):
            return Finding(
                "ok",
                f"the group {name} has {_count(len(members), 'worker')}, and no other consumer",
            )
        who = f" ({', '.join(sorted(others)[:3])})" if others else ""
        return Finding(
            "fault",
            f"another consumer{who} uses the workers' group id, {name}. Give it a group.id of its "
            "own. A fleet that has not started yet can take another kafka.prefix instead",
        )


async def _check_as_a_worker_would(kafka: KafkaSettings, sound: bool) -> list[Finding]:
    """What `topics.prepare` would find, with nothing created. It takes a `sound` cluster."""
    if not sound:
        return []
    async with topics.administer(kafka) as admin:
        counts = await topics.partition_counts(admin, kafka)
        topics.check_settings(kafka, await topics.settings_of(client_of(admin), kafka, counts))
        if not (missing := [name for name in topics.TOPICS if name not in counts]):
            await topics.check_counts(kafka, counts)
            return [
                Finding("ok", f"the topics are there, with {_count(counts['state'], 'partition')}")
            ]
        partitions = counts.get("telemetry", kafka.partitions)
        remarks = await topics.create(admin, kafka, missing, partitions, trial=True)
    made = Finding(
        "ok", f"a worker will create {_count(len(missing), 'topic')} under {kafka.prefix}"
    )
    return [made, *(Finding("warning", remark) for remark in remarks)]


_NO_WRITES = "take no writes"


async def check_topics(kafka: KafkaSettings) -> list[Finding]:
    """Of those that exist: their copies, and their limits on messages."""
    async with topics.administer(kafka) as admin:
        described = {topic["topic"]: topic["partitions"] for topic in await admin.describe_topics()}
        ours = {
            n: described[kafka.topic(n)] for n in topics.TOPICS if described.get(kafka.topic(n))
        }
        told = await topics.settings_of(client_of(admin), kafka, ours) if ours else {}
        brokers = len(client_of(admin).cluster.brokers())
        wanted = kafka.replication or max(min(3, brokers), await topics.usual_copies(admin))
    findings, few, stuck = [], [], []
    for name, partitions in ours.items():
        copies = min(len(partition["replicas"]) for partition in partitions)
        least = min(copies, int(told.get(name, {}).get("min.insync.replicas", 1)))
        if copies < wanted:
            few.append(kafka.topic(name))
        if any(p["leader"] < 0 or len(p["isr"]) < least for p in partitions):
            stuck.append(kafka.topic(name))
    if few:
        text = (
            f"there are fewer than {wanted} copies of {', '.join(few)}. Add replicas with "
            "kafka-reassign-partitions.sh, or set kafka.replication to the number that you want"
        )
        findings.append(Finding("warning", text))
    if stuck:
        text = (
            f"partitions of {', '.join(stuck)} {_NO_WRITES}, since too few of their replicas are "
            "in sync. Start the brokers that are down"
        )
        findings.append(Finding("warning", text))
    limits = [int(c["max.message.bytes"]) for c in told.values() if "max.message.bytes" in c]
    if limits and fitted(min(limits)) < BATCH_BYTES:
        text = f"batches are cut to fit a max.message.bytes of {min(limits):,}"
        findings.append(Finding("ok", text))
    return findings


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
