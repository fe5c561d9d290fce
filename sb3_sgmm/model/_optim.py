"""Riemannian Adam for a mixture that shrinks while it learns."""

import inspect
import math
from collections.abc import Iterable
from typing import Any

import torch as th

from sb3_sgmm.model._manifold import geoopt
from sb3_sgmm.model._mixture import compact_copy

MOMENTS = ("exp_avg", "exp_avg_sq")


class _UnwrappedAdam(th.optim.Adam):
    """Without torch's wrappers, which only hide these methods from its compiler and take a second to import it."""

    add_param_group = inspect.unwrap(th.optim.Optimizer.add_param_group)
    state_dict = inspect.unwrap(th.optim.Optimizer.state_dict)
    load_state_dict = inspect.unwrap(th.optim.Optimizer.load_state_dict)


class MixtureAdam(geoopt.optim.RiemannianAdam, _UnwrappedAdam):
    """
    geoopt's Riemannian Adam, with the paper's single second moment as an option.

    :param params: parameters or groups; a group's ``rate_scale`` multiplies the rate given to ``set_learning_rate``.
        If the first group has ``shared_value``, it holds the factors, which also take :meth:`_step_shared_value`
    :param lr: the learning rate
    :param betas: decay rates of the first and second moments
    :param eps: added to the root of the second moment
    :param shared_second_moment: keep one second moment for the whole product manifold, as the paper does,
        instead of one for each number and each covariance
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        shared_second_moment: bool = False,
    ) -> None:
        super().__init__(params, lr=float(lr), betas=(float(betas[0]), float(betas[1])), eps=float(eps))
        for group in self.param_groups:
            group["shared_second_moment"] = bool(shared_second_moment)
            group.setdefault("rate_scale", 1.0)
        self.set_learning_rate(lr)
        self.reset_state()

    def set_learning_rate(self, learning_rate: float) -> None:
        for group in self.param_groups:
            group["lr"] = float(learning_rate) * group["rate_scale"]

    def reset_state(self) -> None:
        """Zero the moments. They exist from the start so that both steppers, and a resize, can rely on them."""
        self.state.clear()
        for group in self.param_groups:
            for point in group["params"]:
                zeros = point.detach().new_zeros(point.shape)
                squares = self._manifold(point).component_inner(point, zeros)
                self.state[point] = {"step": 0, "exp_avg": zeros, "exp_avg_sq": squares}

    def replace_groups(self, groups: list[dict[str, Any]]) -> None:
        """Optimise other parameters from now on, with the same settings."""
        settings = self.param_groups[0]
        self.param_groups[:] = [{**settings, **group} for group in groups]
        self.reset_state()

    def replace_parameter(self, old: th.Tensor, new: th.Tensor, rows: th.Tensor) -> None:
        """Optimise ``new`` in place of ``old``, with the moments of the given rows of ``old``."""
        state = self.state.pop(old)
        self.state[new] = {"step": state["step"], **{name: state[name][rows] for name in MOMENTS}}
        for group in self.param_groups:
            group["params"] = [new if point is old else point for point in group["params"]]

    @th.no_grad()
    def gradient_norm(self) -> float:
        """The Riemannian norm of the whole gradient."""
        return math.sqrt(sum(float(gradient.square().sum()) for _, _, gradient in self._riemannian_gradients()))

    @th.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        factors = self.param_groups[0]
        if factors["shared_second_moment"]:
            self._step_with_one_second_moment()
        else:
            super().step()
        if factors.get("shared_value"):
            self._step_shared_value(factors)

    def _step_shared_value(self, group: dict[str, Any]) -> None:
        """
        Move the first factor of all actions together, by the sums of their moments.

        Most of Q is the value of the state. Without this each action learns that apart, and their errors hide their gaps.
        """
        (factors,), (beta1, beta2) = group["params"], group["betas"]
        if factors.grad is not None:
            state = self.state[factors]
            first, second = (state[name][:, 0].sum(dim=1, keepdim=True) for name in MOMENTS)
            root = (second / (1 - beta2 ** state["step"])).sqrt() + group["eps"]
            factors[:, 0] -= group["lr"] / (1 - beta1 ** state["step"]) * first / root

    def _step_with_one_second_moment(self) -> None:
        squared_norm = self.gradient_norm() ** 2
        for group, point, gradient in self._riemannian_gradients():
            state, (beta1, beta2) = self.state[point], group["betas"]
            state["step"] += 1
            state["exp_avg"].lerp_(gradient, 1 - beta1)
            state["exp_avg_sq"].mul_(beta2).add_((1 - beta2) * squared_norm)
            root = (state["exp_avg_sq"] / (1 - beta2 ** state["step"])).sqrt() + group["eps"]
            move = -group["lr"] / (1 - beta1 ** state["step"]) * state["exp_avg"] / root
            moved, transported = self._manifold(point).retr_transp(point, move, state["exp_avg"])
            point.copy_(moved)
            state["exp_avg"].copy_(transported)

    def state_dict(self) -> dict[str, Any]:
        saved = super().state_dict()
        saved["state"] = {index: _copy_state(state) for index, state in saved["state"].items()}
        return saved

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Runs on every load: torch turns the step into a float32 tensor, and shares the moments with their source.
        super().__setstate__(state)
        for point, loaded in self.state.items():
            self.state[point] = _copy_state(loaded)

    def _manifold(self, point: th.Tensor) -> geoopt.Manifold:
        return getattr(point, "manifold", self._default_manifold)

    def _riemannian_gradients(self) -> list[tuple[dict[str, Any], th.Tensor, th.Tensor]]:
        return [
            (group, point, self._manifold(point).egrad2rgrad(point, point.grad))
            for group in self.param_groups
            for point in group["params"]
            if point.grad is not None
        ]


def _copy_state(state: dict[str, Any]) -> dict[str, Any]:
    return {"step": int(state["step"]), **{name: compact_copy(state[name]) for name in MOMENTS}}
