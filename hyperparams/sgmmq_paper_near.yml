# The nearest thing to the paper's algorithm that we know to land the lander. See docs/paper.md.
# It is the lander's entry of sgmmq_paper.yml, but for the lines marked here.

LunarLander-v3:
  policy: sb3_sgmm.benchmark.paper.policy.PaperPolicy
  n_timesteps: 200000
  learning_rate: 0.0001
  batch_size: 64
  buffer_size: 100000
  gamma: 0.986
  n_steps: 1
  train_freq: 1
  gradient_steps: 1
  max_grad_norm: null
  sparsity_coef: 0.0
  sparsity_warmup: false
  merge_redundant: false
  max_components: null
  learning_starts: 0
  # Departure: epsilon falls from 1 to 0.02 over 10,000 steps. The paper acts greedily.
  exploration_initial_eps: 1.0
  exploration_final_eps: 0.02
  exploration_fraction: 0.05
  tau: 1.0
  target_update_interval: 1
  reseed_fraction: 0.0
  advantage_coef: 0.0
  huber_delta: null
  scale_observations: false
  scale_rewards: false
  # Departure: a second moment for each number. The paper has one for the whole model.
  # Left open by the paper, and changed to suit that: factors that start at 10, not 68, and Adam's usual betas.
  policy_kwargs: >-
    dict(n_components=500, projection_dim=None, n_factors=3, tie_factors=False, shared_value=False, rate_scales=(1, 1, 1),
    factor=10, weight=0.0086, weight_std=0.094, common_std=0.017, mean_std=0.63, centre=[0, 0.13, 0, 0, 0, 0, 0.11, 0.11],
    width=0.86, axis_scales=[1, 1, 0.65, 0.65, 1.2, 0.78, 1.2, 1.2],
    optimizer_kwargs=dict(betas=(0.9, 0.999), eps=1e-8, shared_second_moment=False))
