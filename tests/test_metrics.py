import re

from cellwatch.metrics import Metrics
from tests.data import ROOT


def test_the_manual_lists_exactly_the_metrics_there_are():
    families = Metrics().registry.collect()
    names = {family.name + "_total" * (family.type == "counter") for family in families}
    section = (ROOT / "docs" / "operations.md").read_text().partition("| Metric |")[2]
    listed = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| (.*?) \|", section, re.MULTILINE)))
    assert {f"cellwatch_{name}" for name in listed} == {n for n in names if "cellwatch" in n}
