"""Files, tables and recordings to a log, and back. Users reach all of it through ``sb3_sgmm.Log``."""
