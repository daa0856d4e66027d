"""Producers and consumers, made from the settings."""

import asyncio
import contextlib
import logging
import socket
import ssl
import sys
import time
from collections.abc import AsyncIterator, Coroutine, Iterator
from typing import Any, TypeVar

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, errors
from aiokafka.conn import create_conn
from aiokafka.protocol.metadata import MetadataRequest

from cellwatch.config.kafka import KafkaSettings, split_address
from cellwatch.errors import CellwatchError
from cellwatch.kafka.insides import new_batch, stop_sending
from cellwatch.kafka.requests import topic_settings
from cellwatch.kafka.tokens import NoToken, tokens_for

T = TypeVar("T")

BATCH_BYTES = 900_000  # under the 1 MB that a broker takes by default

_REFUSALS = (
    errors.SaslAuthenticationFailed,
    errors.UnsupportedSaslMechanismError,
    errors.IllegalSaslStateError,
)


class _Complaints(logging.Handler):
    """aiokafka logs each retry as an error, so only the last is kept, for when work has stalled."""

    _text, _at = "", 0.0

    def emit(self, record: logging.LogRecord) -> None:
        self._text, self._at = " ".join(record.getMessage().split())[:300], time.monotonic()

    def latest(self, within_s: float) -> str:
        return self._text if time.monotonic() - self._at < within_s else ""


complaints = _Complaints(logging.WARNING)
logging.getLogger("aiokafka").addHandler(complaints)
logging.getLogger("aiokafka").setLevel(logging.WARNING)
logging.getLogger("aiokafka").propagate = False


def run_async(main: Coroutine[Any, Any, T]) -> T:
    """`asyncio.run`, on uvloop where there is one."""

    async def quietly() -> T:
        asyncio.get_running_loop().set_exception_handler(_unless_reported)
        return await main

    if sys.platform == "win32":
        return asyncio.run(quietly())
    import uvloop

    return uvloop.run(quietly())


def _unless_reported(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """aiokafka leaves copies of an error that it has raised in futures that nobody reads."""
    if not isinstance(context.get("exception"), errors.KafkaError):
        loop.default_exception_handler(context)


def _security(kafka: KafkaSettings) -> dict[str, Any]:
    protocol = "SSL" if kafka.tls else "PLAINTEXT"
    options: dict[str, Any] = {
        "security_protocol": f"SASL_{protocol}" if kafka.sasl else protocol,
        "ssl_context": kafka.tls_context("kafka") if kafka.tls else None,
    }
    if tokens := tokens_for(kafka):
        options["sasl_mechanism"] = "OAUTHBEARER"
        options["sasl_oauth_token_provider"] = tokens
    elif kafka.sasl:
        options["sasl_mechanism"] = kafka.sasl
        options["sasl_plain_username"] = kafka.username
        options["sasl_plain_password"] = kafka.secret("kafka")
    return options


def connection(kafka: KafkaSettings) -> dict[str, Any]:
    """The arguments that every aiokafka client takes. They hold the password: never log them."""
    servers = kafka.broker.split(",")
    return {"bootstrap_servers": servers, "client_id": "cellwatch", **_security(kafka)}


class Producer(AIOKafkaProducer):
    """Knows how large a batch each topic takes."""

    new_batch = new_batch

    def __init__(self, message_bytes: int | None, **options: Any) -> None:
        super().__init__(**options)
        self._message_bytes = message_bytes
        self._batch_bytes: dict[str, int] = {}

    async def batch_bytes(self, topic: str) -> int:
        """Like a send, it waits for as long as the broker is away."""
        while topic not in self._batch_bytes:
            await self.partitions_for(topic)
            try:
                told = (await topic_settings(self.client, [topic])).get(topic, {})
            except errors.KafkaError as error:
                if not error.retriable:
                    raise
                await asyncio.sleep(0.1)
                await self.client.force_metadata_update()
            else:
                limits = [told.get("max.message.bytes"), self._message_bytes]
                self._batch_bytes[topic] = min(
                    [BATCH_BYTES, *(fitted(int(n)) for n in limits if n)]
                )
        return self._batch_bytes[topic]


def fitted(message_bytes: int) -> int:
    """A broker's limit is on a whole batch, which compression can make a little larger."""
    return min(BATCH_BYTES, message_bytes * 9 // 10)


def new_producer(kafka: KafkaSettings, **options: Any) -> Producer:
    """Not yet started. It keeps order, and retries for as long as the broker is away."""
    defaults = {
        "enable_idempotence": True,
        "max_batch_size": BATCH_BYTES,
        "compression_type": None if kafka.compression == "none" else kafka.compression,
    }
    return Producer(kafka.max_message_bytes, **connection(kafka), **defaults | options)


def new_consumer(kafka: KafkaSettings, *topics: str, **options: Any) -> AIOKafkaConsumer:
    """Not yet started. It joins no group, and never sees an aborted record."""
    defaults = {
        "isolation_level": "read_committed",
        "enable_auto_commit": False,
        "auto_offset_reset": "earliest",
    }
    return AIOKafkaConsumer(*topics, **connection(kafka), **defaults | options)


def new_reader(kafka: KafkaSettings) -> AIOKafkaConsumer:
    """A consumer for `batches.read`. Not yet started."""
    sizes = {"max_partition_fetch_bytes": 4 << 20, "fetch_max_wait_ms": 100}
    return new_consumer(kafka, auto_offset_reset="none", **sizes)


@contextlib.asynccontextmanager
async def started(client: Any) -> AsyncIterator[Any]:
    """Run a producer or consumer. Unlike its own `async with`, leaving never waits for ever."""
    try:
        await client.start()
        yield client
    finally:
        await close(client)


async def close(client: Any) -> None:
    """Stop a producer or consumer, and give up on what it has not yet sent."""
    stopping = asyncio.ensure_future(client.stop())
    stopping.add_done_callback(lambda task: task.cancelled() or task.exception())
    await asyncio.wait([stopping], timeout=2)
    if not stopping.done() and isinstance(client, AIOKafkaProducer):
        stop_sending(client)  # `stop` waits for it, and then closes the sockets


@contextlib.contextmanager
def explained(kafka: KafkaSettings) -> Iterator[None]:
    """Turn a client's exception into a message for the user."""
    try:
        yield
    except errors.KafkaError as error:
        raise CellwatchError(f"Kafka at {kafka.broker}: {error}") from error


def _cause(error: Exception, kafka: KafkaSettings) -> str:
    if isinstance(error, NoToken):
        return error.args[0]
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}); see kafka.ca_file"
    if isinstance(error, errors.SaslAuthenticationFailed):
        if kafka.sasl == "AWS_MSK_IAM":
            return "it refused the AWS credentials; check kafka.aws_region and their IAM policy"
        if kafka.sasl == "OAUTHBEARER":
            return "it refused the token; check its issuer, audience, scope and time of expiry"
        return "it refused the username or password"
    if isinstance(error, _REFUSALS):
        return f"it does not offer SASL {kafka.sasl} on this port"
    if isinstance(error, ConnectionRefusedError):
        return "nothing is listening there"
    if isinstance(error, socket.gaierror):
        return "that name is not known here"
    if isinstance(error, errors.BrokerNotAvailableError):
        return "it answers, but no broker of its cluster is ready"
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, errors.KafkaError | ssl.SSLError | ConnectionError):
        return "it hung up; check that it is Kafka, and kafka.tls, kafka.cert_file and kafka.sasl"
    return str(error)


async def _greet(kafka: KafkaSettings, host: str, port: int) -> dict[str, Any]:
    """What the broker at this address says of its cluster."""
    security, timeout_ms = _security(kafka), int(min(kafka.connect_s, 5) * 1000)
    link = await create_conn(host, port, request_timeout_ms=timeout_ms, **security)
    try:
        answer = await link.send(MetadataRequest([]))  # a SASL port hangs up only now
    finally:
        link.close()
    if not answer.brokers:
        raise errors.BrokerNotAvailableError
    return answer.to_object()


async def reach(kafka: KafkaSettings) -> dict[str, Any]:
    """Return the cluster's description once a broker accepts us, or say why none does."""
    deadline = time.monotonic() + kafka.connect_s
    while True:
        for address in kafka.broker.split(","):
            try:
                return await _greet(kafka, *split_address(address))
            except (OSError, errors.KafkaError) as error:
                fault = error
        final = isinstance(fault, (ssl.SSLCertVerificationError, *_REFUSALS))
        if final or (isinstance(fault, NoToken) and fault.final) or time.monotonic() > deadline:
            hint = " (`cellwatch broker` starts a local one)" * isinstance(
                fault, ConnectionRefusedError
            )
            raise CellwatchError(
                f"cannot reach Kafka at {kafka.broker}: {_cause(fault, kafka)}{hint}"
            )
        await asyncio.sleep(0.25)


async def reach_all(kafka: KafkaSettings) -> dict[str, Any]:
    """As `reach`, for every broker at the address that it advertises, which is where clients go."""
    deadline = time.monotonic() + kafka.connect_s
    while True:
        cluster = await reach(kafka)
        tried = await asyncio.gather(*(_astray(kafka, cluster, b) for b in cluster["brokers"]))
        if not (faults := [fault for fault in tried if fault]):
            return cluster
        if time.monotonic() > deadline:  # until then, it may have died and still be listed
            raise CellwatchError(
                f"Kafka at {kafka.broker} answers, but {faults[0]}. Set that broker's "
                "advertised.listeners to an address that reaches it from this machine"
            )
        await asyncio.sleep(0.25)


async def _astray(kafka: KafkaSettings, cluster: dict[str, Any], broker: dict[str, Any]) -> str:
    try:
        found = await _greet(kafka, broker["host"], broker["port"])
    except (OSError, errors.KafkaError) as error:
        cause = _cause(error, kafka)
    else:
        if found.get("cluster_id") == cluster.get("cluster_id"):
            return ""
        cause = "another cluster answers there"
    return f"broker {broker['node_id']} sends clients to {broker['host']}:{broker['port']}: {cause}"
