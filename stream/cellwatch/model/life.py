"""The part of a profile that describes how its cells age."""

from cellwatch.model.section import Section


class Life(Section):
    """What is known about ageing before a cell is seen."""
