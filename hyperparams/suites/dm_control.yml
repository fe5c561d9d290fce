# DeepMind Control from states. Each action is held for two steps, so 50,000 decisions are 100,000 steps of the simulator.
# Never tune on the tasks that are held out.
title: DeepMind Control after 100,000 steps
defaults:
  steps: 50000
  seeds: {first: 1000, count: 3}
  final_episodes: 10
sources:
  SAC: >-
    Three seeds at step 100,000, from results/ of github.com/nicklashansen/tdmpc2 at e9f5932.
    All published scores are snapshots of runs of a million steps or more, whereas SGMMQ ends its schedule there.
  DreamerV3: From the same folder, likewise.
  TD-MPC2: From the same folder, likewise. It holds each action for two steps, as this suite does.
  BRO: >-
    Five seeds at step 100,000, from results/baseline/bro_utd10.csv of github.com/dojeon-ai/SimbaV2 at 14fafb2.
    Its code (github.com/naumix/BiggerRegularizedOptimistic) holds no action, so it makes twice the decisions,
    with ten updates for each.
tasks:
  cartpole-swingup-sparse: &tuned
    group: tuned on
    gym_packages: [sb3_sgmm.envs, dm_control, mujoco]
    env: DMC/cartpole-swingup_sparse-v0
    published: {SAC: 0.4, DreamerV3: 315.3, TD-MPC2: 0.3, BRO: 797.2}
  pendulum-swingup:
    <<: *tuned
    env: DMC/pendulum-swingup-v0
    published: {SAC: 96.0, DreamerV3: 699.3, TD-MPC2: 724.0, BRO: 818.6}
  acrobot-swingup:
    <<: *tuned
    env: DMC/acrobot-swingup-v0
    published: {SAC: 7.7, DreamerV3: 101.3, TD-MPC2: 179.1, BRO: 107.2}
  finger-spin:
    <<: *tuned
    env: DMC/finger-spin-v0
    published: {SAC: 762.4, DreamerV3: 328.3, TD-MPC2: 947.5, BRO: 979.3}
  finger-turn-easy:
    <<: *tuned
    env: DMC/finger-turn_easy-v0
    published: {SAC: 386.4, DreamerV3: 228.3, TD-MPC2: 488.0, BRO: 633.2}
  reacher-hard:
    <<: *tuned
    env: DMC/reacher-hard-v0
    published: {SAC: 161.3, DreamerV3: 813.3, TD-MPC2: 414.2, BRO: 888.9}
  cheetah-run:
    <<: *tuned
    env: DMC/cheetah-run-v0
    published: {SAC: 310.1, DreamerV3: 335.7, TD-MPC2: 519.1, BRO: 530.9}
  hopper-stand:
    <<: *tuned
    env: DMC/hopper-stand-v0
    published: {SAC: 1.9, DreamerV3: 150.3, TD-MPC2: 28.2, BRO: 862.1}
  cartpole-swingup: &held_out
    <<: *tuned
    group: held out
    env: DMC/cartpole-swingup-v0
    published: {SAC: 835.0, DreamerV3: 676.7, TD-MPC2: 839.4, BRO: 872.4}
  cartpole-balance-sparse:
    <<: *held_out
    env: DMC/cartpole-balance_sparse-v0
    published: {SAC: 808.3, DreamerV3: 970.6, TD-MPC2: 1000.0, BRO: 922.3}
  cup-catch:
    <<: *held_out
    env: DMC/ball_in_cup-catch-v0
    published: {SAC: 958.1, DreamerV3: 870.5, TD-MPC2: 981.2, BRO: 976.8}
  reacher-easy:
    <<: *held_out
    env: DMC/reacher-easy-v0
    published: {SAC: 540.4, DreamerV3: 872.1, TD-MPC2: 936.9, BRO: 876.7}
  walker-stand:
    <<: *held_out
    env: DMC/walker-stand-v0
    published: {SAC: 341.4, DreamerV3: 884.6, TD-MPC2: 981.2, BRO: 976.8}
  walker-walk:
    <<: *held_out
    env: DMC/walker-walk-v0
    published: {SAC: 708.2, DreamerV3: 630.1, TD-MPC2: 961.9, BRO: 963.2}
  fish-swim:
    <<: *held_out
    env: DMC/fish-swim-v0
    published: {SAC: 96.7, DreamerV3: 121.6, TD-MPC2: 205.3, BRO: 194.2}
entries:
  - {label: SGMMQ, algo: sgmmq}
  - {label: 4 updates, algo: sgmmq, seeds: [1000, 1001], hyperparams: {gradient_steps: 4}}
  # This gamma is about 0.99 for each step of the simulator.
  - {label: "4 updates, gamma 0.98", algo: sgmmq, seeds: [1000, 1001], hyperparams: {gradient_steps: 4, gamma: 0.98}}
