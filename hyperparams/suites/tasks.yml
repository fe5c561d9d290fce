# Kinds of task that the classic four lack. Every algorithm keeps one set of settings for all of them.
title: Wide, categorical, sparse in reward and finely balanced
defaults:
  seeds: {first: 1000, count: 3}
  final_episodes: 100
tasks:
  Small lake: {env: FrozenLake-v1, env_kwargs: {is_slippery: false}, steps: 15000, final_episodes: 1}
  Slippery 8x8 lake: {env: FrozenLake8x8-v1, steps: 50000, final_episodes: 300}
  Cliff: {env: CliffWalking-v1, env_kwargs: {max_episode_steps: 100}, steps: 20000, solved: -15, final_episodes: 1}
  Taxi: {env: Taxi-v4, steps: 150000}
  Blackjack:
    env: Blackjack-v1
    wrappers: [gymnasium.wrappers.FlattenObservation]
    steps: 30000
    solved: -0.06
    final_episodes: 10000
  Car paid at the goal:
    env: MountainCarPrize-v0
    gym_packages: [sb3_sgmm.envs]
    steps: 50000
    solved: 1
    final_episodes: 20
  Acrobot in noise:
    env: Acrobot-v1
    wrappers: [sb3_sgmm.envs.NoiseColumns: {size: 64}]
    steps: 20000
    final_episodes: 30
  CartPole from positions:
    env: CartPole-v1
    wrappers:
      - sb3_sgmm.envs.KeepColumns: {columns: [0, 2]}
      - gymnasium.wrappers.FrameStackObservation: {stack_size: 4}
    steps: 20000
    final_episodes: 20
  Double pendulum:
    env: InvertedDoublePendulum-v5
    wrappers: [sb3_sgmm.envs.ActionLevels: {levels: 7}]
    steps: 40000
    final_episodes: 20
  Hopper:
    env: Hopper-v5
    wrappers: [sb3_sgmm.envs.ActionLevels: {levels: 2}]
    steps: 60000
    final_episodes: 20
  Ten bits:
    env: BitFlipping-v0
    gym_packages: [sb3_sgmm.envs]
    env_kwargs: {n_bits: 10}
    steps: 12000
    score: success
    solved: 0.95
  Breakout:
    env: MinAtar/Breakout-v1
    gym_packages: [sb3_sgmm.envs, minatar]
    steps: 100000
    solved: 8
entries:
  - label: SGMMQ
    algo: sgmmq
    seeds: {first: 1000, count: 5}
    per_task:
      Slippery 8x8 lake: {seeds: {first: 1000, count: 10}}
      Double pendulum: {seeds: {first: 1000, count: 10}}
      Ten bits: &hindsight {hyperparams: {policy: MultiInputPolicy, replay_buffer_class: HerReplayBuffer}}
  - label: DQN
    algo: dqn
    config: untuned.yml
    # SB3's own rate and target interval are Atari's, and learn nothing in so few steps.
    hyperparams: {learning_rate: 0.001, batch_size: 64, target_update_interval: 250, exploration_fraction: 0.2}
    per_task: {Ten bits: *hindsight}
  - label: PPO
    algo: ppo
    config: untuned.yml
    # Hindsight replay needs an off-policy algorithm.
    per_task: {Ten bits: {hyperparams: {policy: MultiInputPolicy}}}
