"""What logs and tables of earlier releases had, or lacked."""

from typing import Any


def restore_log(log: Any, state: dict[str, Any]) -> None:
    """A pickle may lack ``_other_columns``, the one field whose default is no attribute of the class."""
    vars(log).update({"_other_columns": {}, **state})


def refuse_summary_row(self: Any) -> None:
    from sb3_sgmm.logs._rows import summary_rows

    for fault in summary_rows(self).values():
        raise ValueError(fault)
