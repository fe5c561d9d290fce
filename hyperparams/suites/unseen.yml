# Public tasks that were chosen, with their steps, before SGMMQ had run on any of them.
# Never tune on these. A task that has led to a change of the defaults moves to another suite.
title: Tasks that no default was tuned on
defaults:
  seeds: {first: 1000, count: 5}
  final_episodes: 50
tasks:
  Pusher-v5: {steps: 40000}
  # Orders at three stages of a supply chain, in whole units.
  Inventory: {env: InvManagement-v1, gym_packages: [or_gymnasium], steps: 30000}
  Space Invaders: {env: MinAtar/SpaceInvaders-v1, gym_packages: [sb3_sgmm.envs, minatar], steps: 30000}
  Asterix: {env: MinAtar/Asterix-v1, gym_packages: [sb3_sgmm.envs, minatar], steps: 30000}
entries:
  - {label: SGMMQ, algo: sgmmq}
