"""A worker must be able to restore what every release has saved.

At a release, `python -m tests.wire.test_released_state` adds its layouts to `released/`.
"""

from importlib.metadata import version
from pathlib import Path

from cellwatch.config.profiles import load_profile
from cellwatch.fast.stage import FastStage
from cellwatch.model.profile import ProfileSet
from cellwatch.slow.stage import SlowStage
from cellwatch.wire.layout import Layout

RELEASED = Path(__file__).with_name("released")


def layouts():
    profiles = ProfileSet(load_profile("generic-nmc"))
    stages = {"fast": FastStage(profiles, 10), "slow": SlowStage(profiles)}
    return {name: Layout.of(stage.table.layout) for name, stage in stages.items()}


def test_the_state_of_every_release_can_be_converted():
    for stage, layout in layouts().items():
        paths = list(RELEASED.glob(f"*-{stage}.json"))
        assert paths
        for path in paths:
            old = Layout(path.read_bytes())
            assert not layout.lacking(old), (
                f"Add these to wire.layout.UPGRADES or, if {path.stem} was never released, "
                "run `python -m tests.wire.test_released_state`"
            )
            assert len(layout.converter(old)(bytes(old.row_bytes))) == layout.row_bytes


if __name__ == "__main__":
    RELEASED.mkdir(exist_ok=True)
    for name, today in layouts().items():
        (RELEASED / f"{version('cellwatch')}-{name}.json").write_bytes(today.description + b"\n")
