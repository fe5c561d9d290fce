title: Holding a set point, beside a reference controller
defaults:
  seeds: {first: 1000, count: 5}
  final_episodes: 50
tasks:
  # The reference is the optimal regulator, clipped to the actuator's limits.
  Mass: &plant {env: Mass-v0, steps: 10000, reference: true, gym_packages: [sb3_sgmm.envs]}
  Unstable mass: {<<: *plant, env: UnstableMass-v0}
  Fast mass: {<<: *plant, env: FastMass-v0, steps: 20000}
  # The reference asks for the flows that would reach the set points in one step.
  Four tanks: {<<: *plant, env: FourTanks-v0, steps: 20000}
  # The reference is a tuned PI controller.
  Heater: {<<: *plant, env: Heater-v0, steps: 20000}
  # The reference is PC-Gym's NMPC oracle. These two, and their steps, were fixed before SGMMQ had run on them: never tune on them.
  PC-Gym reactor: &pcgym
    env: PCGym/Reactor-v0
    steps: 20000
    reference: true
    gym_packages: [sb3_sgmm.envs, pcgym, do_mpc, casadi]
    # Episodes differ only in a little noise.
    final_episodes: 5
  PC-Gym four tanks: {<<: *pcgym, env: PCGym/FourTanks-v0}
entries:
  - {label: SGMMQ, algo: sgmmq}
