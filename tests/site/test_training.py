"""A site learns from its own folder, and goes on under what it learned."""

import pytest

from cellwatch.cli.main import build_app
from cellwatch.config.settings import Settings
from cellwatch.site.run import opened
from cellwatch.site.store import read_records
from tests.lab.train.test_packs import short_lived


def test_a_site_takes_a_profile_trained_on_its_folder_and_keeps_its_state(tmp_path, capsys):
    site, out = tmp_path / "site", tmp_path / "fleet.toml"
    old = [event for seed in range(3) for event in short_lived(seed).events[:240]]
    *young, later = (event for event in short_lived(30).events[:18] if event["cell_id"] == "p30/1")
    with opened(site, Settings(profile="generic-lfp", capacity_ah=100)) as ledger:
        with ledger.entry():
            ledger.feed_cycles(old + young)
        before = ledger.engine.state.slow.table.dump("p30/1")
        cell = "--profile", "generic-lfp", "--capacity-ah", "100"
        with pytest.raises(SystemExit, match=r"^0$"):  # while the site holds the folder
            build_app()(["train", str(site), *cell, "--no-report", "--out", str(out)])
    assert "Packs: 3," in capsys.readouterr().out

    with opened(site, Settings(profile=str(out))) as ledger:
        assert ledger.engine.state.slow.table.dump("p30/1") == before
        with ledger.entry():
            ledger.feed_cycles([later])
    *_, untrained, trained = read_records(site, "health")
    assert trained["rul_days"] < 0.7 * untrained["rul_days"]
    assert not list(read_records(site, "rejected"))
