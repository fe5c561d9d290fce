"""The Gymnasium id of each example. A task's own packages are imported only when it is made."""

from typing import Any

import gymnasium as gym

#: The tasks of each domain of DeepMind Control, but for "lqr": its episodes end, and all others only time out.
CONTROL_SUITE = {
    "acrobot": "swingup swingup_sparse",
    "ball_in_cup": "catch",
    "cartpole": "balance balance_sparse swingup swingup_sparse two_poles three_poles",
    "cheetah": "run",
    "dog": "stand walk trot run fetch",
    "finger": "spin turn_easy turn_hard",
    "fish": "upright swim",
    "hopper": "stand hop",
    "humanoid": "stand walk run run_pure_state",
    "humanoid_CMU": "stand walk run",
    "manipulator": "bring_ball bring_peg insert_ball insert_peg",
    "pendulum": "swingup",
    "point_mass": "easy hard",
    "quadruped": "walk run escape fetch",
    "reacher": "easy hard",
    "stacker": "stack_2 stack_4",
    "swimmer": "swimmer6 swimmer15",
    "walker": "stand walk run",
}
MINATAR_GAMES = ("asterix", "breakout", "freeway", "seaquest", "space_invaders")


def _register(env_id: str, entry_point: str, max_episode_steps: int | None = None, **kwargs: Any) -> None:
    # A user's own task keeps its id.
    if env_id not in gym.registry:
        gym.register(env_id, entry_point, max_episode_steps=max_episode_steps, kwargs=kwargs)


def register_examples() -> None:
    _register("Mass-v0", "sb3_sgmm.envs:Mass")
    _register("FastMass-v0", "sb3_sgmm.envs:Mass", period=0.01, noise=0.003, n_steps=500)
    _register("UnstableMass-v0", "sb3_sgmm.envs:Mass", repulsion=1.0, period=0.05, max_force=4.0)
    _register("FourTanks-v0", "sb3_sgmm.envs:FourTanks")
    _register("Heater-v0", "sb3_sgmm.envs:Heater")
    _register("Tank-v0", "sb3_sgmm.envs:Tank")
    for name in ("Exchanger", "PH", "WoodBerry"):
        _register(f"Process/{name}-v0", f"sb3_sgmm.envs._processes:{name}")
    _register("TargetGym-v0", "sb3_sgmm.envs._target_gym:TargetPlant")

    _register("Decisions/LostSales-v0", "sb3_sgmm.envs._decisions:LostSales", 200)
    _register("Decisions/Trading-v0", "sb3_sgmm.envs._decisions:Trading", 200)
    _register("Decisions/Maintenance-v0", "sb3_sgmm.envs._decisions:Maintenance", 200)
    _register("Decisions/Storage-v0", "sb3_sgmm.envs._decisions:Storage", 240)
    _register("Decisions/Pricing-v0", "sb3_sgmm.envs._decisions:Pricing")

    _register("Knapsacks-v0", "sb3_sgmm.envs._small_tasks:Knapsacks")
    _register("MountainCarPrize-v0", "sb3_sgmm.envs._small_tasks:PrizeCar", 200)
    # SB3's class renders for a human by default, but declares no such mode to Gymnasium.
    _register("BitFlipping-v0", "stable_baselines3.common.envs:BitFlippingEnv", render_mode=None)

    _register("PCGym/Reactor-v0", "sb3_sgmm.envs._process_control:ProcessControl", model="cstr")
    _register("PCGym/FourTanks-v0", "sb3_sgmm.envs._process_control:ProcessControl", model="four_tank")
    for domain, tasks in CONTROL_SUITE.items():
        for task in tasks.split():
            # An episode has 1,000 steps of the simulator, and each action is held for two.
            _register(f"DMC/{domain}-{task}-v0", "sb3_sgmm.envs._control_suite:HeldControl", 500, domain=domain, task=task)
    # These are MinAtar's own ids, which importing it does not register.
    for game in MINATAR_GAMES:
        for version in (0, 1):
            env_id = f"MinAtar/{game.title().replace('_', '')}-v{version}"
            _register(env_id, "minatar.gym:BaseEnv", game=game, use_minimal_action_set=version == 1)
