"""Covariance matrices under the affine-invariant metric, without eigendecompositions."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch as th


@contextmanager
def optional_torchscript() -> Iterator[None]:
    """
    geoopt scripts functions as it is imported, and its own matrix manifold scripts more on first use.
    PyTorch warns of each, or no longer can: then they stay plain Python.
    """
    is_gone = not hasattr(th.jit, "script")
    if is_gone:
        vars(th.jit)["script"] = lambda function: function
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        if is_gone:
            del vars(th.jit)["script"]


with optional_torchscript():
    import geoopt

__all__ = ["WhitenedFrame", "geoopt", "optional_torchscript"]


def symmetric_part(matrices: th.Tensor) -> th.Tensor:
    return (matrices + matrices.mT) / 2


class WhitenedFrame(geoopt.Manifold):
    """
    Positive definite matrices C, each stored as a whitener W with inv(C) = W'W.

    A tangent vector is a symmetric S in the frame that W whitens: it stands for inv(W) S inv(W)'.
    The frame travels with the point, so the metric is the Frobenius product and transport does nothing.
    """

    name = "WhitenedFrame"
    ndim = 2
    reversible = False

    def inner(self, x: th.Tensor, u: th.Tensor, v: th.Tensor | None = None, *, keepdim: bool = False) -> th.Tensor:
        return (u * (u if v is None else v)).sum((-2, -1), keepdim=keepdim)

    def egrad2rgrad(self, x: th.Tensor, u: th.Tensor) -> th.Tensor:
        return -symmetric_part(u @ x.mT) / 2

    def expmap(self, x: th.Tensor, u: th.Tensor) -> th.Tensor:
        return th.linalg.matrix_exp(-u / 2) @ x

    def retr(self, x: th.Tensor, u: th.Tensor) -> th.Tensor:
        # I + X + X^2/2 has no eigenvalue below 1/2, so a step of any size leaves W invertible.
        half_step = -u / 2
        return x + half_step @ (x + half_step @ x / 2)

    def transp(self, x: th.Tensor, y: th.Tensor, v: th.Tensor) -> th.Tensor:
        return v

    def proju(self, x: th.Tensor, u: th.Tensor) -> th.Tensor:
        return symmetric_part(u)

    def projx(self, x: th.Tensor) -> th.Tensor:
        return x

    def _check_point_on_manifold(self, x: th.Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> tuple[bool, str | None]:
        invertible = bool((th.linalg.matrix_rank(x) == x.shape[-1]).all())
        return invertible, None if invertible else "the whitener is singular"

    def _check_vector_on_tangent(
        self, x: th.Tensor, u: th.Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        symmetric = th.allclose(u, u.mT, atol=atol, rtol=rtol)
        return symmetric, None if symmetric else "the tangent vector is not symmetric"
