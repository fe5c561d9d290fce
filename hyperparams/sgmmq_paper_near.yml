# The best lander that we found near the paper's algorithm. It is not reliable: see docs/paper.md.
# It is the lander's entry of sgmmq_paper.yml with four departures, each marked here, and a rho of 0.002.
# Of what the paper leaves open, it changes the discount, the start of the factors and Adam's betas.

LunarLander-v3:
  policy: sb3_sgmm.benchmark.paper.PaperPolicy
  n_timesteps: 120000
  # Departure: the rate falls from 0.001 to zero. The paper's stays at 0.0001.
  learning_rate: lin_0.001
  batch_size: 64
  buffer_size: 100000
  gamma: 0.99
  n_steps: 1
  train_freq: 1
  gradient_steps: 1
  max_grad_norm: null
  sparsity_coef: 0.002
  sparsity_warmup: false
  merge_redundant: false
  keep_best: false
  max_components: null
  learning_starts: 0
  # Departure: epsilon falls from 1 to 0.02. The paper acts greedily.
  exploration_initial_eps: 1.0
  exploration_final_eps: 0.02
  exploration_fraction: 0.08
  # Departure: a target copy. The paper has none.
  tau: 0.01
  target_update_interval: 1
  reseed_fraction: 0.0
  advantage_coef: 0.0
  huber_delta: null
  scale_observations: false
  scale_rewards: false
  # Departure: a second moment for each number. The paper has one for the whole model.
  policy_kwargs: >-
    dict(n_components=500, projection_dim=None, n_factors=3, tie_factors=False, shared_value=False, rate_scales=(1, 1, 1),
    factor=3, weight=0.0086, weight_std=0.094, common_std=0.017, mean_std=0.63, centre=[0, 0.13, 0, 0, 0, 0, 0.11, 0.11],
    width=0.86, axis_scales=[1, 1, 0.65, 0.65, 1.2, 0.78, 1.2, 1.2],
    optimizer_kwargs=dict(betas=(0.9, 0.999), eps=1e-8, shared_second_moment=False))
