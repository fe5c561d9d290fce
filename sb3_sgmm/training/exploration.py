"""The path under which earlier releases had what is now in ``_explorer``."""

from sb3_sgmm._moved import serve_retired_names

serve_retired_names(__name__)
