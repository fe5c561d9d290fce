title: Action masks and several actuators
defaults:
  seeds: {first: 1000, count: 3}
  steps: 100000
  final_episodes: 100
tasks:
  Taxi: {env: Taxi-v4, solved: 0}
  Knapsacks: {env: Knapsacks-v0, gym_packages: [sb3_sgmm.benchmark.tasks.packing], steps: 50000, final_episodes: 1000}
  Reacher:
    env: Reacher-v5
    wrappers: [sb3_sgmm.benchmark.tasks.wrappers.ActionLevels: {levels: 3, joint: false}]
    steps: 40000
    solved: -9
  HalfCheetah:
    env: HalfCheetah-v5
    wrappers: [sb3_sgmm.benchmark.tasks.wrappers.ActionLevels: {levels: 3, joint: false}]
    final_episodes: 5
entries:
  - label: SGMMQ
    algo: sgmmq
    seeds: {first: 1000, count: 5}
    per_task:
      Taxi: &masked {hyperparams: {use_masking: true}}
      Knapsacks: *masked
  - label: MaskablePPO
    algo: maskable_ppo
    tasks: [Taxi]
    hyperparams: {env_wrapper: sb3_sgmm.benchmark.tasks.wrappers.MasksFromInfo}
  - {label: PPO, algo: ppo, config: untuned.yml, tasks: [HalfCheetah]}
