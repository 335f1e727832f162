import pandapower as pp
import pandas as pd
import pytest

from orpd_hybrid.formats.islands.tables import empty_net

pytestmark = pytest.mark.slow


def test_the_empty_net_is_pandapowers_own():
    ours, theirs = empty_net(), pp.create_empty_network(add_stdtypes=False)
    assert set(ours) == set(theirs)
    for key, entry in theirs.items():
        if isinstance(entry, pd.DataFrame):
            pd.testing.assert_frame_equal(ours[key], entry, obj=key)
        else:
            assert ours[key] == entry, key
