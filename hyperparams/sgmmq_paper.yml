# Algorithm 1 of Vu and Slavakis (arXiv 2509.14585), with every addition of ours turned off.
# Every setting is stated, so that no change of SGMMQ's defaults reaches it.
# The paper also runs n_components=50, and sparsity_coef 0.005, 0.01 and 0.05.
# What it leaves open is set, for its two tasks, as in the best trial of `python -m sb3_sgmm.benchmark.paper`.

default: &paper
  policy: MlpPolicy
  n_timesteps: 100000
  learning_rate: 0.0001
  batch_size: 64
  buffer_size: 100000
  gamma: 0.99
  n_steps: 1
  train_freq: 1
  gradient_steps: 1
  max_grad_norm: null
  sparsity_coef: 0.0
  sparsity_warmup: false
  merge_redundant: false
  keep_best: false
  max_components: null
  # Greedy from the first step.
  learning_starts: 0
  exploration_initial_eps: 0.0
  exploration_final_eps: 0.0
  exploration_fraction: null
  # No target copy.
  tau: 1.0
  target_update_interval: 1
  reseed_fraction: 0.0
  advantage_coef: 0.0
  huber_delta: null
  scale_observations: false
  scale_rewards: false
  policy_kwargs: >-
    dict(n_components=500, projection_dim=None, n_factors=3, tie_factors=False, shared_value=False, rate_scales=(1, 1, 1),
    optimizer_kwargs=dict(betas=(0.9, 0.999), eps=1e-8, shared_second_moment=True))

Acrobot-v1:
  <<: *paper
  policy: sb3_sgmm.benchmark.paper.PaperPolicy
  env_wrapper: sb3_sgmm.envs.AcrobotAngles
  buffer_size: 10000
  gamma: 0.988
  policy_kwargs: >-
    dict(n_components=500, projection_dim=None, n_factors=3, tie_factors=False, shared_value=False, rate_scales=(1, 1, 1),
    factor=1.1, weight=0.004, weight_std=1.1, mean_std=1.2, width=1.1, axis_scales=[1, 1, 1.5, 1.5],
    optimizer_kwargs=dict(betas=(0.9, 0.99913), eps=1e-8, shared_second_moment=False))

LunarLander-v3:
  <<: *paper
  policy: sb3_sgmm.benchmark.paper.PaperPolicy
  n_timesteps: 500000
  gamma: 0.986
  policy_kwargs: >-
    dict(n_components=500, projection_dim=None, n_factors=3, tie_factors=False, shared_value=False, rate_scales=(1, 1, 1),
    factor=68, weight=0.0086, weight_std=0.094, common_std=0.017, mean_std=0.63, centre=[0, 0.13, 0, 0, 0, 0, 0.11, 0.11],
    width=0.86, axis_scales=[1, 1, 0.65, 0.65, 1.2, 0.78, 1.2, 1.2],
    optimizer_kwargs=dict(betas=(0.57, 0.981), eps=1e-8, shared_second_moment=True))
