"""The pieces of the C generator that releases offered."""

from sb3_sgmm.export.c_acting import acting
from sb3_sgmm.export.c_text import literal, prefixed, quoted, table_row

from tests.mixtures import random_mixture


def test_numbers_and_names_are_written_as_they_were():
    assert literal(0.5) == "5.0e-01f" and table_row([1, -20]) == "    1.0e+00f, -2.0e+01f,"
    assert prefixed("> ", ["a", "b"]) == "> a\n> b" and quoted("a */") == '"a *\\u002f"'


def test_acting_gives_the_functions_that_choose_an_action():
    parts = acting(random_mixture(), {"name": "pump", "NAME": "PUMP", "sums": "pump_sgmm_sums", "out": "q"})
    assert parts.summaries[0] == "int pump_act(const float *obs);  the best action" and parts.fallback == "the first action"
    assert "int pump_try_act(" in parts.code and "pump_sgmm_sums(" in parts.code
