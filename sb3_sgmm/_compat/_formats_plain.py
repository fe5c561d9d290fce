"""Mixtures and decisions that earlier releases pickled, and the released reader of JSON."""

from typing import Any

from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.export._json_file import mixture_from, read_fields
from sb3_sgmm.model._actions import Actuators

#: What the first releases' mixtures lack.
_DEFAULTS = {
    "projection": None,
    "offset": 0.0,
    "compression": 0.0,
    "origin": 0.0,
    "use_masking": False,
    "visits": None,
    "examples": None,
    "preferences": False,
}


def restore_mixture(mixture: Any, state: dict[str, Any]) -> None:
    vars(mixture).update({**_DEFAULTS, "actuators": Actuators((state["first_action"],), (state["n_actions"],)), **state})


def restore_decision(decision: Any, state: dict[str, Any]) -> None:
    from sb3_sgmm.explain._decision import Decision

    # The first release kept no state, and the second kept attributions from another baseline.
    mixture = state.get("mixture") or state["_mixture"]
    Decision.__init__(decision, mixture, state["_exponents"], state.get("_state"), state.get("mask"))


def parse_json(content: bytes, path: str) -> PlainMixture:
    return mixture_from(read_fields(content, path), PlainMixture, path)
