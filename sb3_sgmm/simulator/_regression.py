"""Ridge regression with folds, and the features that the simulator's regressions share."""

import numpy as np

#: Each fold is held back once.
N_FOLDS = 5
#: An ensemble has the best fit first, and then one perturbed fit for each fold.
N_MEMBERS = 1 + N_FOLDS


def spread(values: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, or 1 where it is constant: a unit to divide by."""
    return np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1.0)


def with_constant(*blocks: np.ndarray) -> np.ndarray:
    return np.hstack([np.ones((len(blocks[0]), 1)), *blocks])


def least_squares(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The weights, for features in any units."""
    units = np.abs(features).max(axis=0).clip(min=1e-300)
    return (np.linalg.lstsq(features / units, targets)[0].T / units).T


class Regression:
    """
    From (N, F) features to (N, T) targets. Each feature has a ridge penalty, and an infinite one leaves it out.

    Only Gram matrices are kept, so that trying other penalties is cheap.
    """

    def __init__(self, features: np.ndarray, targets: np.ndarray, folds: np.ndarray) -> None:
        parts = [(features[folds == fold], targets[folds == fold]) for fold in range(N_FOLDS)]
        self._n_rows = max(len(features), 1)
        self._grams = np.array([x.T @ x for x, _ in parts])
        self._moments = np.array([x.T @ y for x, y in parts])
        self._squares = np.array([np.square(y).sum(axis=0) for _, y in parts])

    def _system(self, penalties: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each fold's Gram matrix and moments of the features that are used, and the penalised matrix of all rows."""
        used = np.flatnonzero(np.isfinite(penalties))
        grams = self._grams[:, used[:, None], used]
        return grams, self._moments[:, used], grams.sum(axis=0) + np.diag(penalties[used])

    def fold_errors(self, penalties: np.ndarray) -> np.ndarray:
        """(folds, T) what each fold adds to the mean squared error, when it is predicted from the others."""
        grams, moments, whole = self._system(penalties)
        weights = np.linalg.solve(whole - grams, moments.sum(axis=0) - moments)
        errors = self._squares + (weights * (grams @ weights - 2 * moments)).sum(axis=1)
        return errors.clip(min=0) / self._n_rows

    def errors(self, penalties: np.ndarray) -> np.ndarray:
        """(T,) mean squared errors on held-back rows."""
        return self.fold_errors(penalties).sum(axis=0)

    def fit(self, penalties: np.ndarray, target: int, noise: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """
        Fit one target, whose residuals have the variance ``noise``.

        :return: (members, F) an ensemble, and (folds, F) the fits that each leave out a fold
        """
        grams, moments, whole = self._system(penalties)
        moments = moments[:, :, target]
        best = np.linalg.solve(whole, moments.sum(axis=0))
        without_fold = np.linalg.solve(whole - grams, (moments.sum(axis=0) - moments)[:, :, None])[:, :, 0]
        # The jackknife gives the spread that another log would, even if the residuals are far from independent.
        sampling = np.sqrt(N_FOLDS - 1) * (without_fold - best)
        # All folds agree on what the log never varied. There the members are drawn from the prior, which the penalties set.
        is_used = np.isfinite(penalties)
        draws = np.sqrt(noise * penalties[is_used]) * rng.standard_normal(without_fold.shape)
        from_prior = np.linalg.solve(whole, draws.T).T
        weights = np.zeros((N_MEMBERS + N_FOLDS, len(penalties)))
        weights[:, is_used] = np.vstack([best, best + sampling + from_prior, without_fold])
        return weights[:N_MEMBERS], weights[N_MEMBERS:]


class FourierFeatures:
    """Random Fourier features (Rahimi and Recht, 2007) of standardised inputs. Each one reads at most three of them."""

    FREQUENCIES = (0.3, 0.6, 1.2)
    MAX_INPUTS = 3

    def __init__(self, n_inputs: int, n_features: int, rng: np.random.Generator) -> None:
        frequencies = rng.choice(self.FREQUENCIES, n_features)
        ranks = rng.random((n_inputs, n_features)).argsort(axis=0)
        is_input = ranks < rng.integers(1, self.MAX_INPUTS + 1, n_features)
        self._directions = frequencies * is_input * rng.standard_normal((n_inputs, n_features))
        self._phases = rng.uniform(0, 2 * np.pi, n_features)
        self._amplitudes = self.FREQUENCIES[0] / frequencies / np.sqrt(n_features)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        # In single precision a cosine is several times as fast.
        return self._amplitudes * np.cos(inputs @ self._directions + self._phases, dtype=np.float32)


def shifted(history: np.ndarray, newest: np.ndarray) -> np.ndarray:
    """An (n, depth, ...) history, the newest first, one step later."""
    return np.concatenate([newest[:, None], history[:, :-1]], axis=1)
