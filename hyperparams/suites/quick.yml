# A first look, in a few minutes. DQN and PPO have the zoo's tuned settings but far fewer steps than it gives them.
title: A quick comparison
defaults:
  steps: 20000
  seeds: 3
  eval_every: 2000
  eval_episodes: 10
tasks: [CartPole-v1, Acrobot-v1]
entries:
  - {label: SGMMQ, algo: sgmmq}
  - {label: DQN, algo: dqn}
  - {label: PPO, algo: ppo}
