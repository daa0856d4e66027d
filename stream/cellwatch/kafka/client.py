"""Producers and consumers, made from the settings."""

import asyncio
import contextlib
import logging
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

T = TypeVar("T")

BATCH_BYTES = 900_000  # under the 1 MB that a broker takes by default

_REFUSALS = (
    errors.SaslAuthenticationFailed,
    errors.UnsupportedSaslMechanismError,
    errors.IllegalSaslStateError,
)

# aiokafka logs each retry as an error. What matters to a user is raised or logged by our own code.
logging.getLogger("aiokafka").setLevel(logging.CRITICAL)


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
    if kafka.sasl:
        options["sasl_mechanism"] = kafka.sasl
        options["sasl_plain_username"] = kafka.username
        options["sasl_plain_password"] = kafka.secret("kafka")
    return options


def connection(kafka: KafkaSettings) -> dict[str, Any]:
    """The arguments that every aiokafka client takes. They hold the password: never log them."""
    servers = kafka.broker.split(",")
    return {"bootstrap_servers": servers, "client_id": "cellwatch", **_security(kafka)}


def new_producer(kafka: KafkaSettings, **options: Any) -> AIOKafkaProducer:
    """Not yet started. It keeps order, and retries for as long as the broker is away."""
    defaults = {
        "enable_idempotence": True,
        "max_batch_size": BATCH_BYTES,
        "compression_type": None if kafka.compression == "none" else kafka.compression,
    }
    return AIOKafkaProducer(**connection(kafka), **defaults | options)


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
        client._sender.sender_task.cancel()  # `stop` waits for it, and then closes the sockets


@contextlib.contextmanager
def explained(kafka: KafkaSettings) -> Iterator[None]:
    """Turn a client's exception into a message for the user."""
    try:
        yield
    except errors.KafkaError as error:
        raise CellwatchError(f"Kafka at {kafka.broker}: {error}") from error


def _cause(error: Exception, kafka: KafkaSettings) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}); see kafka.ca_file"
    if isinstance(error, errors.SaslAuthenticationFailed):
        return "it refused the username or password"
    if isinstance(error, _REFUSALS):
        return f"it does not offer SASL {kafka.sasl} on this port"
    if isinstance(error, ConnectionRefusedError):
        return "nothing is listening there (`cellwatch broker` starts a local one)"
    if isinstance(error, errors.BrokerNotAvailableError):
        return "it answers, but no broker of its cluster is ready"
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, errors.KafkaError | ssl.SSLError | ConnectionError):
        return "it hung up; check that it is Kafka, and kafka.tls, kafka.cert_file and kafka.sasl"
    return str(error)


async def reach(kafka: KafkaSettings) -> None:
    """Return once a broker answers and accepts us, or say why none does."""
    security, deadline = _security(kafka), time.monotonic() + kafka.connect_s
    timeout_ms = int(min(kafka.connect_s, 5) * 1000)
    while True:
        for address in kafka.broker.split(","):
            try:
                link = await create_conn(
                    *split_address(address), request_timeout_ms=timeout_ms, **security
                )
                try:
                    answer = await link.send(MetadataRequest([]))  # a SASL port hangs up only now
                finally:
                    link.close()
                if answer.brokers:
                    return
                fault: Exception = errors.BrokerNotAvailableError()
            except (OSError, errors.KafkaError) as error:
                fault = error
        final = isinstance(fault, (ssl.SSLCertVerificationError, *_REFUSALS))
        if final or time.monotonic() > deadline:
            raise CellwatchError(f"cannot reach Kafka at {kafka.broker}: {_cause(fault, kafka)}")
        await asyncio.sleep(0.25)
