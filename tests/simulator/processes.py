"""A first-order process under a sluggish PI controller, whose log has whichever difficulty a test asks for."""

import numpy as np
import pandas as pd
from gymnasium import spaces

from sb3_sgmm import Log

OBSERVED = ["pv", "sp", "last op"]
TIME_CONSTANT = 10


def table(
    n_rows=3000,
    dead_time=0,
    load=0.1,
    feedforward=0.0,
    dither=0.0,
    hold=100,
    gains=(0.4, 0.03),
    valve=None,
    trip=np.inf,
    manual=(),
):
    """The steady gain is 1. ``hold`` is the steps between two set points, and the controller may see the load."""
    rng = np.random.default_rng(0)
    pv = sp = op = integral = 50.0
    disturbance = 0.0
    pipe = [op] * dead_time
    rows = []
    for row, shocks in enumerate(rng.normal(size=(n_rows, 3))):
        if row % hold == hold - 1:
            sp = rng.uniform(35, 65)
        disturbance = 0.98 * disturbance + load * shocks[0]
        reading = pv + 0.05 * shocks[1]
        integral += gains[1] * (sp - reading)
        last_op = op
        op = min(max(integral + gains[0] * (sp - reading) - feedforward * disturbance + dither * shocks[2], 0), 100)
        op = 45.0 if row in manual else op
        pipe.append(valve(op) if valve else op)
        pv += (pipe.pop(0) + disturbance - pv) / TIME_CONSTANT
        rows.append([reading, sp, last_op, disturbance, op, pv > trip])
        if pv > trip:
            pv = sp = op = integral = 50.0
    return pd.DataFrame(rows, columns=[*OBSERVED, "load", "op", "terminated"])


def reward(rows):
    return -((rows["pv"].to_numpy() - rows["sp"].to_numpy()) ** 2) - 0.01 * rows["op"].to_numpy()


def read(frame, observed=OBSERVED, reward=reward, **options):
    return Log.read(frame, observed, "op", reward, **({"action_space": spaces.Box(0, 100)} | options))


def proportional(gain):
    """A policy for batches of ``OBSERVED``, which knows the steady gain."""
    return lambda rows, *_: np.clip(rows[:, 1] + gain * (rows[:, 1] - rows[:, 0]), 30, 70)
