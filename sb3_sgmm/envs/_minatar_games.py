"""Name this module in ``gym_packages`` to register MinAtar's games, which importing MinAtar does not do."""

import gymnasium as gym

from sb3_sgmm.common._extras import require

if "MinAtar/Breakout-v1" not in gym.registry:
    require("minatar.gym", "tasks").register_envs()
