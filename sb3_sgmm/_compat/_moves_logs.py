"""Where the released names of logs are now."""

MODULES: dict[str, str] = {
    "offline._bad_cells": "logs._episodes",
    "offline._cells": "logs._cells",
    "offline._checks": "logs._data",
    "offline._episodes": "logs._episodes",
    "offline._formats": "logs._files",
    "offline._formats.archives": "logs._files",
    "offline._formats.encodings": "logs._text",
    "offline._formats.frames": "logs._files",
    "offline._formats.headers": "logs._table",
    "offline._formats.text": "logs._text",
    "offline._formats.workbooks": "logs._files",
    "offline._minari": "logs._recording",
    "offline._notes": "logs._table",
    "offline._reward_columns": "logs._rewards",
    "offline._reward_function": "logs._data",
    "offline._rewards": "logs._rewards",
    "offline._rows": "logs._rows",
    "offline._sampling": "logs._clocks",
    "offline._time_warning": "logs._timeline",
    "offline._timeline": "logs._timeline",
    "offline._timestamps": "logs._timestamps",
    "offline.action_columns": "logs._actions",
    "offline.entries": "logs._entries",
    "offline.files": "logs._files logs._text logs._table",
    "offline.limits": "logs._data",
    "offline.log": "_log",
    "offline.reading": "logs._reading",
    "offline.recording": "logs._recording",
    "offline.table": "logs._table",
    "offline.writing": "logs._writing",
}
NAMES: dict[str, str] = {}
MEMBERS: dict[str, dict[str, str]] = {
    "_log:Log": {"__setstate__": "_compat._retired_logs:restore_log"},
    "logs._table:Table": {"refuse_summary_row": "_compat._retired_logs:refuse_summary_row"},
}
