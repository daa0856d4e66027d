"""The private parts of aiokafka and Faust that we use, held against the pinned versions."""

import ast
import asyncio
import importlib.metadata
import inspect
import subprocess
import sys
import tomllib
from operator import attrgetter

import aiokafka.client
import aiokafka.conn
import pytest
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.consumer.fetcher import Fetcher, FetchError, FetchResult, PartitionRecords
from aiokafka.consumer.group_coordinator import GroupCoordinator, NoGroupCoordinator
from aiokafka.consumer.subscription_state import Assignment, SubscriptionState, TopicPartitionState
from aiokafka.producer.message_accumulator import MessageAccumulator
from aiokafka.producer.sender import Sender
from faust import App
from faust.serializers.codecs import Codec
from faust.transport.drivers.aiokafka import AIOKafkaConsumerThread, Consumer
from faust.types import ConsumerMessage

from cellwatch.kafka import insides
from cellwatch.kafka.worker import driver
from tests.data import ROOT

# By class: a method with its parameters, or an attribute that the class sets or has.
BORROWED = {
    AIOKafkaAdminClient: ["_client"],
    AIOKafkaConsumer: ["_client", "_coordinator", "_fetcher", "_subscription"],
    AIOKafkaProducer: ["_message_accumulator", "_sender"],
    MessageAccumulator: ["_batch_size"],
    Sender: ["sender_task"],
    GroupCoordinator: ["check_errors()"],
    NoGroupCoordinator: ["check_errors()"],
    Fetcher: [
        *("_prefetch_backoff", "_records", "_wait_consume_future", "error_future"),
        *("_create_fetch_waiter()", "_notify(future)"),
    ],
    FetchError: ["_error", "check_raise()"],
    FetchResult: ["_assignment", "_partition_records", "check_assignment(tp)"],
    PartitionRecords: ["_aborted_transactions", "_records", "next_fetch_offset"],
    SubscriptionState: ["fetch_context()", "reassignment_in_progress", "subscription"],
    Assignment: ["state_value(tp)"],
    TopicPartitionState: ["consumed_to(position)", "has_valid_position", "paused", "position"],
    aiokafka.conn.OAuthAuthenticator.__base__: ["async step(payload)"],
    App: [
        *("_create_directories()", "_new_transport()", "async _producer_flush(logger)"),
        *("async crash(reason)", "consumer_generation_id", "rebalancing_count"),
    ],
    Codec: ["_loads(s)"],
    Consumer: [
        *("_new_consumer_thread()", "_thread", "can_resume_flow", "flow_active"),
        *("async getmany(timeout)", "async perform_seek()", "verify_event_path(now, tp)"),
    ],
    AIOKafkaConsumerThread: [
        *("_create_worker_consumer(transport)", "_ensure_consumer()"),
        "async call_thread(fun, args, kwargs)",
    ],
}


def name_of(borrowed):
    return borrowed.removeprefix("async ").partition("(")[0]


def described(owner, name):
    """As BORROWED has it, or None if it is gone."""
    found = getattr(owner, name, None)
    if inspect.isfunction(found):
        waits = inspect.iscoroutinefunction(found) or inspect.isasyncgenfunction(found)
        parameters = list(inspect.signature(found).parameters)[1:]
        return f"{'async ' * waits}{name}({', '.join(parameters)})"
    constants = (
        method.__code__.co_names
        for _, method in inspect.getmembers_static(owner, inspect.isfunction)
    )
    return name if hasattr(owner, name) or any(name in names for names in constants) else None


@pytest.mark.parametrize("package", ["aiokafka", "faust-streaming", "mode-streaming"])
def test_the_installed_version_is_the_pinned_one(package):
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (pinned,) = (need.partition("==")[2] for need in needs if need.startswith(package))
    assert importlib.metadata.version(package) == pinned


@pytest.mark.parametrize("owner", BORROWED, ids=attrgetter("__name__"))
def test_each_borrowed_name_is_there_with_its_signature(owner):
    assert [described(owner, name_of(one)) for one in BORROWED[owner]] == BORROWED[owner]
    assert described(owner, "_never_there") is None


@pytest.mark.parametrize(
    ("module", "own"), [(insides, set()), (driver, {"_event", "_rebalances"})], ids=["aio", "faust"]
)
def test_no_private_name_is_borrowed_without_being_listed(module, own):
    nodes = list(ast.walk(ast.parse(inspect.getsource(module))))
    methods = (item for node in nodes if isinstance(node, ast.ClassDef) for item in node.body)
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    used |= {m.name for m in methods if isinstance(m, ast.FunctionDef | ast.AsyncFunctionDef)}
    listed = {name_of(one) for names in BORROWED.values() for one in names}
    assert {name for name in used if name[0] == "_" and name[1] != "_"} - listed == own


def test_fausts_message_takes_its_fields_in_the_order_that_the_driver_gives_them():
    assert list(inspect.signature(ConsumerMessage).parameters)[:12] == [
        *("topic", "partition", "offset", "timestamp", "timestamp_type", "headers", "key"),
        *("value", "checksum", "serialized_key_size", "serialized_value_size", "tp"),
    ]


def test_aiokafka_still_looks_up_the_names_that_are_replaced():
    assert "MetadataRequest(" in inspect.getsource(aiokafka.client.AIOKafkaClient)
    assert aiokafka.client.MetadataRequest.keywords == {"allow_auto_topic_creation": False}
    assert "OAuthAuthenticator(" in inspect.getsource(aiokafka.conn.AIOKafkaConnection)
    authenticator = aiokafka.conn.OAuthAuthenticator(sasl_oauth_token_provider=None)
    with pytest.raises(errors.SaslAuthenticationFailed):
        asyncio.run(authenticator.step(b'{"status": "invalid_token"}'))


def test_only_a_worker_imports_faust():
    modules = "kafka.insides", "kafka.doctor", "cli.main", "cli.replay", "cli.serve"
    code = "".join(f"import cellwatch.{name}\n" for name in modules)
    code += "import sys\nassert not {'faust', 'mode'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
