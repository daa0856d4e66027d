import pytest

from tools.rig import Rig


@pytest.fixture
def rig(tmp_path, broker, prefix):
    quick = {"kafka": {"partitions": 2}, "worker": {"checkpoint_s": 0.5, "session_s": 6}}
    with Rig(tmp_path, broker, prefix, **quick) as made:
        yield made
    made.delete()
