"""A shared handle can learn of keyspaces in any order, as others list some that it forgot."""

from itertools import permutations

import pytest

from lsm.disk.manifest import SavedKeyspace
from lsm.state.catalog import Catalog

NAMESAKES = [SavedKeyspace(n, "k", "bytes", "bytes", at) for n, at in ((1, 5), (2, 8), (3, 0))]


@pytest.mark.parametrize("order", list(permutations(NAMESAKES)))
def test_namesakes_are_found_and_forgotten_whatever_order_they_come_in(order):
    catalog = Catalog({}, {})
    catalog.add_saved(order, 10)
    assert [catalog.find("k", seq).number for seq in (4, 7, 9, None)] == [1, 2, 3, 3]
    catalog.forget_dropped(5)
    assert [catalog.find("k", seq).number for seq in (7, None)] == [2, 3]
    catalog.forget_dropped(10)
    assert (catalog.find("k").number, catalog.names()) == (3, ["k"])
