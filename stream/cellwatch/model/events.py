"""What a person does to a battery. It arrives among the readings, so that a replay sees it too."""

from typing import NamedTuple

REPLACED = "replaced"


class Replacement(NamedTuple):
    owner: str  # the id of the cell or pack
    time: float
    of_pack: bool = False


Event = Replacement
