# SAC and TD3 have the zoo's settings. A step of theirs costs some fifty of SGMMQ's, so they run on two tasks and one seed.
title: Continuous actions
defaults:
  seeds: {first: 1000, count: 5}
  final_episodes: 100
tasks:
  # Gymnasium sets no threshold here. The zoo's SAC ends at -157.
  Pendulum-v1: {steps: 10000, solved: -160}
  MountainCarContinuous-v0: {steps: 30000}
  Reacher-v5: {steps: 40000}
  InvertedDoublePendulum-v5: {steps: 40000, final_episodes: 20}
  LunarLanderContinuous-v3: {steps: 100000}
  BipedalWalker-v3: {steps: 150000, final_episodes: 20}
  Hopper-v5: {steps: 100000, final_episodes: 20}
  HalfCheetah-v5: {steps: 100000, final_episodes: 10}
entries:
  - label: SGMMQ
    algo: sgmmq
    per_task:
      LunarLanderContinuous-v3: {seeds: {first: 1000, count: 10}}
  - {label: SAC, algo: sac, seeds: [1000], tasks: [Pendulum-v1]}
  # The zoo's TD3 acts at random for 10,000 steps, so it gets the zoo's 20,000: as many updates as SAC has.
  - {label: "TD3, twice the steps", algo: td3, seeds: [1000], tasks: [Pendulum-v1], steps: config}
  # The zoo has no entry for Reacher. These are its settings for the other MuJoCo tasks.
  - label: SAC, half the steps
    algo: sac
    config: untuned.yml
    hyperparams: {learning_starts: 10000}
    seeds: [1000]
    tasks: [Reacher-v5]
    steps: 20000
