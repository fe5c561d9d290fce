# Variants of the paper's algorithm with few departures, and what the regulariser alone removes in them. See docs/paper.md.
title: Near the paper, on the lander
defaults:
  seeds: {first: 1005, count: 5}
  final_episodes: 100
tasks: [LunarLander-v3]
entries:
  - {label: "Four departures, rho=0.002", algo: sgmmq, config: sgmmq_paper_near.yml}
  - label: Four departures, rho=0.02
    algo: sgmmq
    config: sgmmq_paper_near.yml
    seeds: {first: 1005, count: 2}
    hyperparams: {sparsity_coef: 0.02}
  - label: Six departures, rho=0.005
    algo: sgmmq
    config: sgmmq_paper_near.yml
    steps: 150000
    hyperparams: {buffer_size: 20000, advantage_coef: 0.85, tau: 0.15, sparsity_coef: 0.005}
  # With the paper's rate and no target copy.
  - label: Two departures, rho=0
    algo: sgmmq
    config: sgmmq_paper.yml
    seeds: [1000, 1001]
    steps: 200000
    eval_every: 50000
    eval_episodes: 10
    hyperparams:
      exploration_initial_eps: 1.0
      exploration_final_eps: 0.02
      exploration_fraction: 0.05
      policy_kwargs: {factor: 10, optimizer_kwargs: {betas: [0.9, 0.999], eps: 1e-8, shared_second_moment: false}}
