"""
Play episodes of any controller in any environment. Masks, normalisers, memory and seeds are handled here alone.

A controller is a function from one observation to one action, a ``PlainMixture``, or a model of SB3 or sb3-contrib.
If it has ``reset()``, that is called as each episode starts. Most callers need one function::

    episodes = play(controller, env, n_episodes=20, seed=0, record=True)
    episodes.returns, episodes.observations, episodes.actions

To see each step as it happens, or to stop early, use the loop that lies under it::

    with opened(env) as (raw_env, normalizer):
        policy = Controller(controller, raw_env, normalizer)
        for step in steps(policy, raw_env, seed, max_steps, policy.use_masking):
            step.observations, step.masks, step.actions, step.rewards, step.dones

Everything is a batch, with a row for each environment. A step is yielded after it is taken, so to look at the
environment before each one, as a film does, wrap the policy in a function.
"""

from sb3_sgmm.evaluation._compare import compare
from sb3_sgmm.evaluation._result import ComparisonResult

__all__ = ["ComparisonResult", "compare"]
