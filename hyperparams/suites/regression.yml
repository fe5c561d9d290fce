# Every kind of task that SGMMQ is meant for. To see whether a change to learning does harm:
#     sb3-sgmm benchmark regression --against docs/results
# A task that another suite also has keeps the same settings, so that the two share their runs.
title: Every kind of task
defaults:
  seeds: {first: 1000, count: 5}
  final_episodes: 100
tasks:
  # Classic control
  CartPole-v1: {steps: 20000}
  Acrobot-v1: {steps: 20000}
  MountainCar-v0: {steps: 50000}
  LunarLander-v3: {steps: 100000}
  Pendulum-v1: {steps: 10000, solved: -160}

  # Plants
  Mass: &plant {env: Mass-v0, steps: 10000, final_episodes: 50, reference: true, gym_packages: [sb3_sgmm.envs]}
  Unstable mass: {<<: *plant, env: UnstableMass-v0}
  Fast mass: {<<: *plant, env: FastMass-v0, steps: 20000}
  Four tanks: {<<: *plant, env: FourTanks-v0, steps: 20000}
  Heater: {<<: *plant, env: Heater-v0, steps: 20000}

  # Rare rewards
  Slippery 8x8 lake: {env: FrozenLake8x8-v1, steps: 50000, final_episodes: 300, seeds: &ten {first: 1000, count: 10}}
  Car paid at the goal: {env: MountainCarPrize-v0, gym_packages: [sb3_sgmm.envs], steps: 50000, solved: 1, final_episodes: 20}
  MountainCarContinuous-v0: {steps: 30000}

  # Masks. The reference is a heuristic.
  Knapsacks: {env: Knapsacks-v0, gym_packages: [sb3_sgmm.envs], steps: 50000, final_episodes: 1000, reference: gain}
  Bin packing:
    env: BinPacking-v0
    gym_packages: [or_gymnasium]
    wrappers: [sb3_sgmm.envs.BinMasks]
    steps: 20000
    solved: -18
    seeds: *ten

  # Hindsight replay
  Ten bits: &bits
    env: BitFlipping-v0
    gym_packages: [sb3_sgmm.envs]
    env_kwargs: {n_bits: 10}
    steps: 12000
    score: success
    solved: 0.95
    seeds: &three {first: 1000, count: 3}
  Twelve bits: {<<: *bits, env_kwargs: {n_bits: 12}, steps: 14400, solved: 0.9, seeds: *ten}

  # Wide observations
  Acrobot in noise: {env: Acrobot-v1, wrappers: [sb3_sgmm.envs.NoiseColumns: {size: 64}], steps: 20000, final_episodes: 30}
  Cell selection: {env: mobile-small-central-v0, gym_packages: [mobile_env], steps: 12000, final_episodes: 10, seeds: *three}

  # Chance. The reference is the best rule.
  Lost sales: &decision {env: Decisions/LostSales-v0, steps: 50000, reference: gain, gym_packages: [sb3_sgmm.envs]}
  Trading: {<<: *decision, env: Decisions/Trading-v0}
  Maintenance: {<<: *decision, env: Decisions/Maintenance-v0}
  Storage: {<<: *decision, env: Decisions/Storage-v0}
  Pricing: {<<: *decision, env: Decisions/Pricing-v0, final_episodes: 500}

  # Robots
  Reacher-v5: {steps: 40000}
  BipedalWalker-v3: {steps: 150000, final_episodes: 20}
  Hopper-v5: {steps: 100000, final_episodes: 20}
  HalfCheetah-v5: {steps: 100000, final_episodes: 10}
  reacher-hard: &control_suite
    env: DMC/reacher-hard-v0
    gym_packages: [sb3_sgmm.envs, dm_control, mujoco]
    steps: 50000
    seeds: *three
    final_episodes: 10
  cheetah-run: {<<: *control_suite, env: DMC/cheetah-run-v0}
entries:
  - label: SGMMQ
    algo: sgmmq
    per_task:
      Knapsacks: &masked {hyperparams: {use_masking: true}}
      Bin packing: *masked
      Ten bits: &hindsight {hyperparams: {policy: MultiInputPolicy, replay_buffer_class: HerReplayBuffer}}
      Twelve bits: *hindsight
