"""Calibrate on recorded files, whether they hold tests of lone cells or a pack in use."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from cellwatch.config.input import InputSettings
from cellwatch.lab.calibrate import fit, report
from cellwatch.lab.calibrate.pack import fit as pack_fit
from cellwatch.lab.calibrate.pack import report as pack_report
from cellwatch.lab.calibrate.pack.follow import follow, holds_a_pack
from cellwatch.lab.calibrate.stretches import read_stretches
from cellwatch.model.profile import Profile
from cellwatch.web.page import Block, Table


class Outcome(NamedTuple):
    profile: Profile
    table: Table
    fitted: list[str]
    doubts: list[str]
    page: list[Block]


def calibrate_files(
    paths: Sequence[Path], settings: InputSettings, base: Profile, progress: Callable[[float], None]
) -> Outcome:
    if holds_a_pack(paths, settings):
        followed = follow(paths, settings, base, progress)
        pack = pack_fit.calibrate(base, followed)
        doubts = pack_report.unseen(pack, followed, base.name)
        table = pack_report.pack_table(pack, followed)
        page = pack_report.page(pack, followed, doubts)
        return Outcome(pack.profile, table, pack_report.fitted(pack), doubts, page)
    stretches, rejected = read_stretches(paths, settings, base)
    cell = fit.calibrate(base, stretches, progress)
    doubts = report.unseen(cell, base.name, rejected)
    table, page = report.fit_table(cell), report.page(cell, doubts)
    return Outcome(cell.profile, table, report.fitted(cell), doubts, page)
