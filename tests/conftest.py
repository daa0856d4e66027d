from hypothesis import settings

from tests.brokers import broker, kafka_or_reason, prefix  # noqa: F401

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")
