from sb3_sgmm.common._wording import counted, markdown_table, text_table


def test_counts():
    assert [counted(1, "step"), counted(1200, "step"), counted(0, "axis", "axes")] == ["1 step", "1,200 steps", "0 axes"]


def test_a_heading_does_not_widen_the_columns_of_a_table():
    assert text_table([["a", "1"], ["A long heading"], ["bcd", "234"]], n_left=1) == "a      1\nA long heading\nbcd  234"
    assert text_table([["a", "1"], ["bcd", "23"]], gap=1) == "  a  1\nbcd 23"


def test_a_markdown_table_leaves_out_empty_columns():
    assert markdown_table(["name", "note"], [["a", ""]]) == "| name |\n| ---- |\n| a    |"
