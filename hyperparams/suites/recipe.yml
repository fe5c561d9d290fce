# The recipe with one rule turned off at a time, on the tasks of the regression suite that the rule can reach.
# It chooses rules, so its seeds are those of tuning.
title: What each rule of the recipe earns
defaults:
  seeds: {first: 0, count: 4}
  final_episodes: 30
tasks:
  CartPole-v1: {steps: 20000, final_episodes: 10}
  Acrobot-v1: {steps: 20000}
  MountainCar-v0: {steps: 50000}
  LunarLander-v3: {steps: 100000}
  Pendulum-v1: {steps: 10000}
  Mass: &plant {env: Mass-v0, steps: 10000, gym_packages: [sb3_sgmm.envs]}
  Unstable mass: {<<: *plant, env: UnstableMass-v0}
  Fast mass: {<<: *plant, env: FastMass-v0, steps: 20000}
  Four tanks: {<<: *plant, env: FourTanks-v0, steps: 20000}
  Heater: {<<: *plant, env: Heater-v0, steps: 20000}
  Lake: {env: FrozenLake8x8-v1, steps: 50000, final_episodes: 200}
  Prize: {env: MountainCarPrize-v0, gym_packages: [sb3_sgmm.envs], steps: 50000, final_episodes: 20}
  MountainCarContinuous-v0: {steps: 30000, final_episodes: 10}
  Acrobot in noise: {env: Acrobot-v1, wrappers: [sb3_sgmm.envs.NoiseColumns: {size: 64}], steps: 20000}
  Maintenance: {env: Decisions/Maintenance-v0, steps: 50000, gym_packages: [sb3_sgmm.envs], final_episodes: 100}
  Reacher-v5: {steps: 40000}
  reacher-hard: {env: DMC/reacher-hard-v0, gym_packages: [sb3_sgmm.envs, dm_control, mujoco], steps: 50000, final_episodes: 10}
entries:
  - label: Defaults
    algo: sgmmq
    # Overestimates grow with the number of updates.
    per_task: &more_updates {reacher-hard: {hyperparams: {gradient_steps: 4}}}
  - label: No compression
    algo: sgmmq
    recipe: {working_cost_ratio: 1e30}
    tasks: &plants [Pendulum-v1, Mass, Unstable mass, Fast mass, Four tanks, Heater]
  - {label: No other threshold when compressed, algo: sgmmq, recipe: {compressed_huber_share: 1}, tasks: *plants}
  - {label: No scaling near the goal, algo: sgmmq, recipe: {working_cost_ratio: 0}, tasks: [Mass, Unstable mass, Fast mass, Four tanks]}
  - {label: No restart, algo: sgmmq, recipe: {restart_cost_ratio: 1e30}, tasks: [Mass, Unstable mass, Fast mass, Four tanks]}
  - label: No more Gaussians for continuous actions
    algo: sgmmq
    recipe: {continuous_components: 0}
    tasks: [Pendulum-v1, Mass, Unstable mass, Fast mass, Four tanks, Heater, MountainCarContinuous-v0]
  - label: No delay of the projection
    algo: sgmmq
    recipe: {projection_delay: 0}
    tasks: [CartPole-v1, Acrobot-v1, Pendulum-v1, Mass, Unstable mass, Heater, Maintenance]
  - label: No slowing of the projection
    algo: sgmmq
    recipe: {projection_success_rate: 1e-9}
    tasks: [Acrobot-v1, MountainCar-v0, Prize, MountainCarContinuous-v0]
  - {label: No least spread, algo: sgmmq, recipe: {min_spread: 0}, tasks: [Lake, Acrobot in noise]}
  - {label: No widening of Huber's threshold, algo: sgmmq, recipe: {huber_widening: [0, 0]}, tasks: [Lake, Prize, Maintenance]}
  - {label: No epsilon for optimism, algo: sgmmq, recipe: {optimistic_exploration: 0}, tasks: [Lake, Prize, MountainCar-v0]}
  - {label: No cut of overestimates, algo: sgmmq, recipe: {overestimation: [2, 0]}, tasks: [reacher-hard], per_task: *more_updates}
  - {label: No refit of the scales, algo: sgmmq, recipe: {rescale_ratio: 1e30}, tasks: [CartPole-v1, MountainCar-v0, Prize]}
  - {label: No share of the range, algo: sgmmq, recipe: {range_share: 0.001}, tasks: [LunarLander-v3, Acrobot-v1, Heater]}
  - {label: No window, algo: sgmmq, recipe: {transitions_per_parameter: 1000}, tasks: [LunarLander-v3]}
  # Two actuators then have the noise of one.
  - {label: No more noise for two actuators, algo: sgmmq, recipe: {action_noise: [10, 0.1414]}, tasks: [Four tanks, Reacher-v5]}
