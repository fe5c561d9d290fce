"""Draw a batch straight from the arrays of SB3's replay buffers, which have one row per transition here."""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from sb3_sgmm.updates.kernels._algebra import non_negative, same_bytes, whole
from sb3_sgmm.updates.kernels._compiler import entry_point, formula, inlined

_PRECISION = 2.0**53
_LOW_BITS = 2**63 - 1
#: The row after the newest, how many rows are valid, how many are newest, the environments, and the steps of a return.
Sizes = tuple[int, int, int, int, int]
#: The last four arguments of ``follow_returns``.
Drawing = tuple[float, Sizes, float, tuple[float, float]]
#: A table of one of ``NUMBER_TYPES``, and empty ones of the others. So one compiled update serves all of them.
Numbers = tuple[ndarray, ndarray, ndarray]
NUMBER_TYPES = (np.float32, np.float64, np.int64)
#: What ``draw`` reads a buffer through. See there.
Source = tuple[Any, ...]


def as_numbers(table: ndarray) -> tuple[ndarray, ...]:
    return tuple(table if table.dtype == kind else np.zeros((0, 0), kind) for kind in NUMBER_TYPES)


def empty_source() -> Source:
    """Of the types of any other, for an update whose batch is filled already."""
    nothing = as_numbers(np.zeros((0, 0)))
    outcomes = (*np.zeros((3, 0), np.float32), np.zeros(0, bool))
    seams = (tuple(np.zeros((2, 0, 0), np.uint8)),)
    masks = tuple(np.zeros((2, 0, 0), bool))
    return np.zeros((2, 0), np.int64), outcomes, seams, nothing, nothing, 0, nothing, np.zeros(0, np.int64), masks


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


@inlined
def limited(reward: float, limits: tuple[float, float], is_terminal: bool) -> float:
    """A prize at the end of an episode counts in full the first time. An infinite reward stays, to be refused."""
    low, high = limits
    if -math.inf < reward < low:
        return low
    return high if high < reward < math.inf and not is_terminal else reward


@formula
def follow_returns(
    batch: tuple[ndarray, ndarray, ndarray],
    buffer: tuple[ndarray, ndarray, ndarray, ndarray],
    seams: tuple[tuple[ndarray, ndarray], ...],
    seed: float,
    sizes: Sizes,
    gamma: float,
    limits: tuple[float, float],
) -> None:
    """
    Draw first the newest transition of each environment, then others at random, and follow each for n steps.

    ``seed`` is a uniform number from NumPy's generator, which takes longer for a batch of them than this whole function.
    ``batch`` gets the first and last row of each return, the rewards and the discounts.
    ``buffer`` has the rewards, dones, time-outs, and the rows that a return may run through, or an empty array for all.
    ``seams`` has the bytes of the observations and of the next ones, for each part of an observation.
    """
    rows, rewards, discounts = batch
    all_rewards, dones, timeouts, greedy = buffer
    end, n_valid, n_newest, n_envs, n_steps = sizes
    capacity = len(all_rewards)
    bits = whole(seed * _PRECISION)
    for slot in range(len(rewards)):
        # Knuth's linear congruential generator, of which the top bits are good.
        bits = (bits * 6364136223846793005 + 1442695040888963407) & _LOW_BITS
        age = slot if slot < n_newest else (bits >> 32) * n_valid >> 31
        row = end - 1 - age
        row = rows[0, slot] = non_negative(row + capacity if row < 0 else row)
        reward = limited(0.0 + all_rewards[row], limits, dones[row] > timeouts[row])
        discount = gamma
        for ahead in range(1, n_steps):
            following = non_negative(row + n_envs if row + n_envs < capacity else row + n_envs - capacity)
            if ahead * n_envs > age or dones[row]:
                break
            if len(greedy) and not (greedy[following] and follows_on(seams, row, following)):
                break
            row = following
            reward += discount * limited(0.0 + all_rewards[row], limits, dones[row] > timeouts[row])
            discount *= gamma
        rows[1, slot] = row
        rewards[slot] = reward
        # An episode that only ran out of time is bootstrapped.
        discounts[slot] = discount * (1.0 - dones[row] * (1.0 - timeouts[row]))


@formula
def shift_actions(actions: ndarray, shifts: ndarray) -> None:
    for slot in range(len(actions)):
        for head in range(len(shifts)):
            actions[slot, head] += shifts[head]


@entry_point
def gather_batch(
    batch: tuple[ndarray, ndarray, ndarray, ndarray],
    buffer: tuple[ndarray, ndarray, ndarray, ndarray, ndarray],
    seams: tuple[tuple[ndarray, ndarray], ...],
    shifts: ndarray,
    seed: float,
    sizes: Sizes,
    gamma: float,
    limits: tuple[float, float] = (-math.inf, math.inf),
) -> None:
    """``follow_returns``, and the actions plus ``shifts``. Those come second in ``batch``, and first in ``buffer``."""
    rows, actions, rewards, discounts = batch
    all_actions, all_rewards, dones, timeouts, greedy = buffer
    follow_returns((rows, rewards, discounts), (all_rewards, dones, timeouts, greedy), seams, seed, sizes, gamma, limits)
    copy_rows(actions, all_actions, rows[0], len(rows) - len(rows))
    shift_actions(actions, shifts)


@formula
def copy_numbers(out: ndarray, source: Numbers, rows: ndarray, offset: int) -> None:
    singles, doubles, integers = source
    if len(singles):
        copy_rows(out, singles, rows, offset)
    elif len(doubles):
        copy_rows(out, doubles, rows, offset)
    else:
        copy_rows(out, integers, rows, offset)


@formula
def draw(batch: tuple[ndarray, ...], source: Source, drawing: Drawing) -> None:
    """Fill the loss's ``batch`` whole."""
    features, next_features, actions, rewards, discounts, masks, next_masks = batch
    rows, outcomes, seams, observations, next_observations, next_offset, all_actions, shifts, all_masks = source
    seed, sizes, gamma, limits = drawing
    follow_returns((rows, rewards, discounts), outcomes, seams, seed, sizes, gamma, limits)
    no_offset = next_offset - next_offset
    copy_numbers(features, observations, rows[0], no_offset)
    copy_numbers(next_features, next_observations, rows[1], next_offset)
    copy_numbers(actions, all_actions, rows[0], no_offset)
    shift_actions(actions, shifts)
    if len(masks):
        copy_rows(masks, all_masks[0], rows[0], no_offset)
        copy_rows(next_masks, all_masks[1], rows[1], no_offset)
