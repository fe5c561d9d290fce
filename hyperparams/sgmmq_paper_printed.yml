# The paper's algorithm with no search: one second moment, as it prints, and our usual start, discount and betas.
# sgmmq_paper.yml has the best reading that we know.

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
  n_timesteps: 50000
  buffer_size: 10000

LunarLander-v3:
  <<: *paper
