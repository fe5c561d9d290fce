defaults: {steps: 120, seeds: [0], final_episodes: 2}
tasks:
  padded: {env: CartPole-v1, wrappers: [sb3_sgmm.benchmark.noise_columns.NoiseColumns: {size: 5}]}
entries:
  - {label: mixture, algo: sgmmq, hyperparams: {learning_starts: 50}}
  - {label: network, algo: recipe_dqn, hyperparams: {learning_starts: 50}}
