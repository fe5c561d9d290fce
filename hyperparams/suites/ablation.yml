# The defaults with one addition to the paper turned off at a time.
title: What each addition earns
defaults:
  seeds: {first: 1000, count: 5}
  final_episodes: 100
tasks:
  Acrobot-v1: {steps: 20000, solved: -100}
  MountainCar-v0: {steps: 50000, solved: -110}
  LunarLander-v3: {steps: 100000, solved: 200}
entries:
  - {label: Defaults, algo: sgmmq, seeds: {first: 1000, count: 10}}
  - {label: No exploration, algo: sgmmq, hyperparams: {learning_starts: 0, exploration_initial_eps: 0, exploration_final_eps: 0}}
  - {label: No observation scaling, algo: sgmmq, hyperparams: {scale_observations: false}}
  - {label: No reward scaling, algo: sgmmq, hyperparams: {scale_rewards: false}}
  - {label: No target copy, algo: sgmmq, hyperparams: {tau: 1}}
  - {label: No advantage learning, algo: sgmmq, hyperparams: {advantage_coef: 0}}
  - {label: Squared loss, algo: sgmmq, hyperparams: {huber_delta: null}}
  - {label: Constant rate, algo: sgmmq, hyperparams: {learning_rate: 0.00225}}
  - {label: One rate for all parts, algo: sgmmq, hyperparams: {policy_kwargs: {rate_scales: [1, 1, 1]}}}
  - {label: One second moment, algo: sgmmq, hyperparams: {policy_kwargs: {optimizer_kwargs: {shared_second_moment: true}}}}
  - {label: No reseeding, algo: sgmmq, hyperparams: {reseed_fraction: 0}}
  - {label: Untied factors, algo: sgmmq, hyperparams: {policy_kwargs: {tie_factors: false}}}
  - {label: No warm-up of rho, algo: sgmmq, hyperparams: {sparsity_warmup: false}}
  - {label: No merging, algo: sgmmq, hyperparams: {merge_redundant: false}}
