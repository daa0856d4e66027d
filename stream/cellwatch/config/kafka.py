"""The [kafka] table of the settings."""

from cellwatch.model.section import Section


class KafkaSettings(Section):
    """Where the broker is and how to use it."""

    broker: str = "127.0.0.1:9092"
    prefix: str = "cellwatch"
