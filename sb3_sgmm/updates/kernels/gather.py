"""Draw a batch straight from the arrays of SB3's replay buffers, which have one row per transition here."""

from numpy import ndarray

from sb3_sgmm.updates.kernels.algebra import non_negative
from sb3_sgmm.updates.kernels.compiler import entry_point, formula, inlined
from sb3_sgmm.updates.kernels.scalars import same_bytes, smaller, whole


@formula
def copy_rows(out: ndarray, source: ndarray, rows: ndarray, offset: int) -> None:
    for slot in range(len(rows)):
        row = rows[slot] + offset
        row = non_negative(row - len(source) if row >= len(source) else row)
        for i in range(out.shape[1]):
            out[slot, i] = source[row, i]


@entry_point
def gather_pair(outs: tuple[ndarray, ndarray], sources: tuple[ndarray, ndarray], rows: ndarray, next_offset: int) -> None:
    """Copy what each return starts from and what it ends on, which lies ``next_offset`` rows after its last row."""
    copy_rows(outs[0], sources[0], rows[0], next_offset - next_offset)
    copy_rows(outs[1], sources[1], rows[1], next_offset)


@inlined
def follows_on(seams: tuple[tuple[ndarray, ndarray], ...], row: int, following: int) -> bool:
    """Whether one step starts where the other ended. A reset, or a change of the buffer, breaks that."""
    follows = True
    for observations, next_observations in seams:
        follows &= same_bytes(observations[non_negative(following)], next_observations[non_negative(row)])
    return follows


@entry_point
def gather_batch(
    batch: tuple[ndarray, ndarray, ndarray, ndarray],
    buffer: tuple[ndarray, ndarray, ndarray, ndarray, ndarray],
    seams: tuple[tuple[ndarray, ndarray], ...],
    shifts: ndarray,
    uniforms: ndarray,
    sizes: tuple[int, int, int, int, int],
    gamma: float,
) -> None:
    """
    Draw first the newest transition of each environment, then one by each uniform number, and follow each for n steps.

    ``batch`` gets the first and last row of each return, the actions plus ``shifts``, the rewards and the discounts.
    ``buffer`` ends with the rows that a return may run through, or with an empty array for all.
    ``seams`` has the bytes of the observations and of the next ones, for each part of an observation.
    ``sizes`` is: the row after the newest, how many rows are valid, how many are newest, the environments, and n.
    """
    rows, actions, rewards, discounts = batch
    all_actions, all_rewards, dones, timeouts, greedy = buffer
    end, n_valid, n_newest, n_envs, n_steps = sizes
    capacity = len(all_rewards)
    for slot in range(len(rewards)):
        age = slot if slot < n_newest else whole(uniforms[slot] * n_valid)
        row = end - 1 - age
        row = rows[0, slot] = row + capacity if row < 0 else row
        for head in range(len(shifts)):
            actions[slot, head] = all_actions[row, head] + shifts[head]
        reward, discount = 0.0 + all_rewards[row], gamma
        for _ in range(smaller(n_steps - 1, age // n_envs)):
            following = (row + n_envs) % capacity
            if dones[row] or (len(greedy) and not (greedy[following] and follows_on(seams, row, following))):
                break
            row = following
            reward, discount = reward + discount * all_rewards[row], discount * gamma
        rows[1, slot], rewards[slot] = row, reward
        # An episode that only ran out of time is bootstrapped.
        discounts[slot] = discount * (1.0 - dones[row] * (1.0 - timeouts[row]))
