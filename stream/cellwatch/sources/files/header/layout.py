"""What a header says about the rows below it."""

from dataclasses import dataclass, field
from datetime import tzinfo

from cellwatch.config.input import InputSettings
from cellwatch.sources.files.header.names import QUANTITIES, Source

CURRENT_ROLES = ("current_a", "discharge_a", "charge_a", "power_w", "discharge_w", "charge_w")
PAIRS = (("discharge_a", "charge_a"), ("discharge_w", "charge_w"))


@dataclass(frozen=True)
class Column:
    index: int
    unit: str = ""
    stated: bool = True  # by the name, the source or a setting; otherwise the unit is a default


@dataclass
class Layout:
    """The columns of one battery, or of several that an id tells apart.

    Beside the roles of names.toml there are `pack_v`, the voltage of a pack whose cells are read,
    and `name`, `value` and `unit` in a table with one value a row.
    """

    header: list[str]
    columns: dict[str, Column] = field(default_factory=dict)
    per_cell: dict[str, list[Column | None]] = field(default_factory=dict)  # a pack, in columns
    cell_id: str | None = None  # given in place of a column
    ids: list[int] = field(default_factory=list)  # the columns that together make the id
    device: str = ""  # where the header names several
    source: Source | None = None
    ours: bool = False  # it has our own names, and so our sign
    zone: tzinfo | None = None
    summed: bool = False  # its cells are added up, to watch the pack as one unit
    shared_probes: bool = False  # no temperature is one cell's own
    missing: list[str] = field(default_factory=list)
    # What the names suggest, for the values to confirm.
    likely_cells: list[Column] = field(default_factory=list)
    named_cells: bool = False  # they are called cells, and not only V1, V2
    likely_probes: list[Column] = field(default_factory=list)
    named_probes: bool = False
    as_cycles: "Layout | None" = None

    @property
    def cycler(self) -> bool:
        return bool(self.source and self.source.cycler)

    @property
    def is_cycles(self) -> bool:
        return "cycle" in self.columns

    @property
    def is_long(self) -> bool:
        """One value a row."""
        return "value" in self.columns

    @property
    def is_pack(self) -> bool:
        return "cell_voltages_v" in self.columns or "cell_voltages_v" in self.per_cell

    @property
    def pair(self) -> tuple[str, str] | None:
        """The roles of the discharge and the charge, where each has a column."""
        return next((pair for pair in PAIRS if self.columns.keys() >= set(pair)), None)

    def each_column(self) -> list[Column]:
        numbered = (column for group in self.per_cell.values() for column in group if column)
        return [*self.columns.values(), *numbered]

    def indices(self) -> list[int]:
        return sorted({*self.ids, *(column.index for column in self.each_column())})

    def column(self, role: str, index: int, stated: str | None, settings: InputSettings) -> Column:
        """With the unit that its name states, or else the source's, or else the settings'."""
        quantity = QUANTITIES.get(role, "")
        setting = f"{quantity}_unit"
        if role.startswith("cell_voltage") and settings.cell_voltage_unit:
            setting = "cell_voltage_unit"
        if stated is not None or setting not in InputSettings.model_fields:
            return Column(index, stated or {"power": "W", "charge": "Ah"}.get(quantity, ""))
        if setting in settings.model_fields_set and not self.cycler:
            return Column(index, getattr(settings, setting))
        if self.source and quantity in self.source.units:
            return Column(index, self.source.units[quantity])
        return Column(index, InputSettings.model_fields[f"{quantity}_unit"].default, stated=False)
