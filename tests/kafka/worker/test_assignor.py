from hypothesis import given
from hypothesis import strategies as st

from cellwatch.kafka.worker.assignor import share


@given(st.integers(1, 20), st.lists(st.lists(st.integers(0, 25)), min_size=1, max_size=8))
def test_every_partition_has_one_owner_whatever_the_members_claim(partitions, claims):
    shares = share(partitions, {str(k): claim for k, claim in enumerate(claims)}).values()
    assert sorted(number for own in shares for number in own) == list(range(partitions))
    assert max(map(len, shares)) - min(map(len, shares)) <= 1


@given(st.integers(1, 40), st.integers(1, 8))
def test_a_new_member_moves_only_the_partitions_that_it_takes(partitions, members):
    before = share(partitions, {str(k): [] for k in range(members)})
    after = share(partitions, before | {"new": []})
    assert all(set(after[member]) <= set(own) for member, own in before.items())
