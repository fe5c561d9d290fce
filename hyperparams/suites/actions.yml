title: Action masks and several actuators
defaults:
  seeds: {first: 1000, count: 3}
  steps: 100000
  final_episodes: 100
tasks:
  Taxi: {env: Taxi-v4}
  Knapsacks: {env: Knapsacks-v0, gym_packages: [sb3_sgmm.envs], steps: 50000, final_episodes: 1000}
  Bin packing:
    env: BinPacking-v0
    gym_packages: [or_gymnasium]
    wrappers: [sb3_sgmm.envs.BinMasks]
    steps: 20000
    solved: -18
  Reacher:
    env: Reacher-v5
    wrappers: [sb3_sgmm.envs.ActionLevels: {levels: 3, joint: false}]
    steps: 40000
  HalfCheetah:
    env: HalfCheetah-v5
    wrappers: [sb3_sgmm.envs.ActionLevels: {levels: 3, joint: false}]
    final_episodes: 5
entries:
  - label: SGMMQ
    algo: sgmmq
    seeds: {first: 1000, count: 5}
    per_task:
      Taxi: &masked {hyperparams: {use_masking: true}}
      Knapsacks: *masked
      Bin packing: *masked
  - label: MaskablePPO
    algo: maskable_ppo
    tasks: [Taxi, Bin packing]
    per_task:
      Taxi: {hyperparams: {env_wrapper: sb3_sgmm.envs.MasksFromInfo}}
  - {label: PPO, algo: ppo, config: untuned.yml, tasks: [HalfCheetah]}
