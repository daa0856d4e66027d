"""The [input] table of the settings: how to read what gateways and files send."""

from cellwatch.model.section import Section


class InputSettings(Section):
    """Field names, units, current sign and limits."""
