"""A learned linear map from the standardised observation to the few axes that the Gaussians live on."""

import torch as th
from torch import nn

from sb3_sgmm.common._recipe import RECIPE

#: A square matrix folds into the Gaussians while its inverse, which that takes, leaves float32 enough digits.
MAX_CONDITION = 1e3


class Projection(nn.Module):
    """
    z = numbers @ matrix[:n_numbers], plus one further row for each categorical entry.

    :param n_numbers: The numbers of an observation
    :param n_categories: The values of its categorical entries, all together
    :param n_axes: The size of z
    """

    def __init__(self, n_numbers: int, n_categories: int, n_axes: int) -> None:
        super().__init__()
        self.n_numbers = n_numbers
        self.matrix = nn.Parameter(th.zeros(n_numbers + n_categories, n_axes))
        self.initialize(th.ones(len(self.matrix), dtype=th.bool))

    @property
    def is_square(self) -> bool:
        return self.matrix.shape[0] == self.matrix.shape[1]

    @property
    def folds(self) -> bool:
        """Whether the Gaussians can be stated on the observation itself, with no projection."""
        return self.is_square and bool(th.linalg.cond(self.matrix.detach().double()) < MAX_CONDITION)

    @th.no_grad()
    def initialize(self, in_use: th.Tensor) -> None:
        """Start as the identity, or else with random orthonormal axes among the rows ``in_use``."""
        n_used, n_axes = int(in_use.sum()), self.matrix.shape[1]
        self.matrix.zero_()
        if self.is_square:
            self.matrix.fill_diagonal_(1.0)
        elif n_used <= n_axes:
            self.matrix[in_use] = th.eye(n_used, n_axes).to(self.matrix)
        else:
            self.matrix[in_use] = th.linalg.qr(th.randn(n_used, n_axes)).Q.to(self.matrix)

    def forward(self, numbers: th.Tensor, rows: th.Tensor) -> th.Tensor:
        return numbers @ self.matrix[: self.n_numbers] + nn.functional.embedding(rows, self.matrix).sum(dim=1)


def choose_axes(projection_dim: int | str | None, n_columns: int, has_extractor: bool, most: int | None = None) -> int | None:
    """The size of z, or None for no projection. "auto" gives up to ``most`` axes, or None after a narrow extractor."""
    if not isinstance(projection_dim, str):
        if projection_dim is not None and projection_dim > n_columns:
            raise ValueError(
                f"projection_dim={projection_dim} is more than the observation's {n_columns} numbers. Lower it, or use 'auto'."
            )
        return projection_dim
    return None if has_extractor and n_columns <= RECIPE.n_axes else min(n_columns, most or RECIPE.n_axes)
