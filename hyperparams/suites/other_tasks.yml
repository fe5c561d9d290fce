# Tasks that played no part in tuning.
title: Tasks from other packages
defaults:
  seeds: {first: 1000, count: 3}
tasks:
  flappy:
    env: FlappyBird-v0
    gym_packages: [flappy_bird_gymnasium]
    env_kwargs: {use_lidar: false, max_episode_steps: 2000}
    steps: 50000
    final_episodes: 50
  highway:
    env: highway-fast-v0
    gym_packages: [highway_env]
    steps: 5000
    final_episodes: 20
entries:
  - {label: SGMMQ, algo: sgmmq}
  - {label: DQN, algo: dqn, config: other_tasks_dqn.yml}
