# The defaults with one addition to the paper turned off at a time.
title: What each addition earns
defaults:
  seeds: {first: 1000, count: 3}
  final_episodes: 100
tasks:
  Acrobot-v1: {steps: 20000}
  MountainCar-v0: {steps: 50000}
  LunarLander-v3: {steps: 100000}
entries:
  - {label: Defaults, algo: sgmmq}
  - {label: One second moment, algo: sgmmq, hyperparams: {policy_kwargs: {optimizer_kwargs: {shared_second_moment: true}}}}
  - {label: Constant rate, algo: sgmmq, hyperparams: {learning_rate: 0.00225}}
  - {label: No observation scaling, algo: sgmmq, hyperparams: {scale_observations: false}}
  - {label: No advantage learning, algo: sgmmq, hyperparams: {advantage_coef: 0}}
  - {label: Squared loss, algo: sgmmq, hyperparams: {huber_delta: null}}
  - {label: No warm-up of rho, algo: sgmmq, hyperparams: {sparsity_warmup: false}}
  - {label: No merging, algo: sgmmq, hyperparams: {merge_redundant: false}}
  - {label: No projection, algo: sgmmq, hyperparams: {policy_kwargs: {projection_dim: null}}}
  - {label: No shared step, algo: sgmmq, hyperparams: {policy_kwargs: {shared_value: false}}}
  - {label: One-step returns, algo: sgmmq, hyperparams: {n_steps: 1}}
