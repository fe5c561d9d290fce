"""Logs and tables of earlier releases."""

import pickle
from pathlib import Path

import pandas as pd
import pytest

from sb3_sgmm import Log

HERE = Path(__file__).parent


def test_an_old_pickle_opens_as_the_public_class_with_todays_fields():
    log, _ = pickle.loads((HERE / "5616dcb/log.pkl").read_bytes())
    assert type(log) is Log and str(log) == repr(log)
    assert (log._external, log._reward_function, log._other_columns, log._step_seconds, log._manual) == (
        None,
        None,
        {},
        None,
        None,
    )


def test_a_table_still_refuses_its_totals():
    from sb3_sgmm.offline.files import open_table

    frame = pd.DataFrame({"run": ["1", "1", "Total"], "level": [1, 2, 3]})
    open_table(frame[:2], ["level"], None, None).refuse_summary_row()
    with pytest.raises(ValueError, match="sums up the steps"):
        open_table(frame, ["level"], None, None).refuse_summary_row()
