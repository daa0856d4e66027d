"""Every use of aiokafka's private parts. tests/kafka/test_insides.py holds them to its version.

Faust's are all in worker/driver.py, so that only a worker pays for importing Faust.
"""

import asyncio
import functools
from collections.abc import Callable, Mapping
from typing import Any

import aiokafka.client
import aiokafka.conn
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.consumer.fetcher import FetchError
from aiokafka.producer.message_accumulator import BatchBuilder
from aiokafka.protocol.metadata import MetadataRequest

# By default a client that asks about a topic has the broker create it, with the broker's settings.
# A deleted changelog would come back uncompacted. aiokafka has no option for this.
aiokafka.client.MetadataRequest = functools.partial(
    MetadataRequest, allow_auto_topic_creation=False
)


class _Authenticator(aiokafka.conn.OAuthAuthenticator):
    """aiokafka's takes the broker's objection to a token (RFC 7628, 3.2.2) for consent."""

    async def step(self, payload: bytes | None) -> Any:
        if payload and b'"status"' in payload:
            raise errors.SaslAuthenticationFailed(payload.decode(errors="replace"))
        return await super().step(payload)


aiokafka.conn.OAuthAuthenticator = _Authenticator


def client_of(owner: AIOKafkaAdminClient | AIOKafkaConsumer) -> aiokafka.client.AIOKafkaClient:
    return owner._client


def new_batch(producer: AIOKafkaProducer, size: int) -> BatchBuilder:
    producer._message_accumulator._batch_size = size
    return producer.create_batch()


def stop_sending(producer: AIOKafkaProducer) -> None:
    producer._sender.sender_task.cancel()


async def take_fetches(
    consumer: AIOKafkaConsumer,
    wanted: Mapping[TopicPartition, int],
    timeout_s: float,
    on_wait: Callable[[], object],
    unpack: Callable[..., Any],
) -> tuple[list[Any], list[TopicPartition]]:
    """For `batches.fetch`: each fetch unpacked, and the partitions that lack the wanted offset."""
    consumer._coordinator.check_errors()
    fetcher, subscriptions = consumer._fetcher, consumer._subscription
    if fetcher.error_future.done():
        fetcher.error_future.result()
    # Else a slow batch makes it poll the idle partitions alone, while the busy ones wait.
    fetcher._prefetch_backoff = 5.0
    with subscriptions.fetch_context():
        if subscriptions.reassignment_in_progress:
            await asyncio.sleep(timeout_s)
            return [], []
        _aim(consumer, wanted)
        if not fetcher._records:
            on_wait()
            waiter = fetcher._create_fetch_waiter()
            await asyncio.wait([waiter], timeout=timeout_s)
            waiter.cancel()
    results = dict(fetcher._records)
    fetcher._records.clear()
    batches, missing = [], []
    for source, result in results.items():
        if isinstance(result, FetchError):
            if isinstance(result._error, errors.OffsetOutOfRangeError):
                if result._error.args[0][source] == wanted.get(source):
                    missing.append(source)
            elif not isinstance(result._error, errors.NoOffsetForPartitionError):
                result.check_raise()
        elif result.check_assignment(source) and source in wanted:
            raw = result._partition_records
            batch = unpack(source, raw.next_fetch_offset, raw._records, raw._aborted_transactions)
            raw._records = None  # `raw` is in a cycle, and would keep the fetch until a collection
            result._assignment.state_value(source).consumed_to(batch.end)
            batches.append(batch)
    if results:
        fetcher._notify(fetcher._wait_consume_future)
    return batches, missing


def _aim(consumer: AIOKafkaConsumer, wanted: Mapping[TopicPartition, int]) -> None:
    for source in consumer.assignment():
        state = consumer._subscription.subscription.assignment.state_value(source)
        position = state.position if state.has_valid_position else None
        if position != (offset := wanted.get(source, position or 0)):
            consumer.seek(source, offset)
        if source not in wanted:
            consumer.pause(source)
        elif state.paused:
            consumer.resume(source)
