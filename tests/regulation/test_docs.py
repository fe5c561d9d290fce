"""The pages about ``regulate`` run, and the tutorial gives the results that it prints."""

import itertools
import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import sb3_sgmm
from tests.test_docs import DOCS, code_blocks, figures, run_examples, run_firmware

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("empty_folder")]


def test_the_guide_holds_the_heater_on_its_set_point(monkeypatch):
    monkeypatch.setattr(sb3_sgmm, "regulate", partial(sb3_sgmm.regulate, n_steps=20_000))
    temperature, set_point, _ = run_examples(DOCS / "regulate.md")["observation"]
    assert temperature == pytest.approx(set_point, abs=2)


def test_the_first_tutorial_gives_the_results_that_it_prints(capsys):
    page = DOCS / "tutorial-chip.md"
    names = run_examples(page)
    printed = capsys.readouterr().out + run_firmware(page)
    shown = "".join(code_blocks(page, "text"))
    # The margins cover other processors, on which the search takes another path.
    margins = {
        r"^Return +(\S+)": 0.005,
        r"^Return +\S+ ± \S+ +(\S+)": 0.1,
        r"^  flow +(\S+)": 0.6,
        r"^status 0: (\S+) kW\nstatus 0: (\S+) kW\nstatus 0: (\S+) kW\nstatus 2": 0.15,
    }
    for pattern, margin in margins.items():
        assert figures(pattern, printed) == pytest.approx(figures(pattern, shown), rel=margin), pattern
    assert Path("water-heater.png").exists()

    check_firmware(names["regulator"], printed)
    check_tuning(names["PI"], names["WaterHeater"]())


def check_firmware(regulator, printed):
    """It acts as Python does, until it switches off."""
    powers = [12]
    regulator.reset(12)
    for temperature, flow in [(42, 6), (42, 6), (42, 7), (42, 30), (np.nan, 7), (np.nan, 7)]:
        powers.append(regulator([temperature, 43, flow, powers[-1]]).item())
    statuses, printed_powers = np.array(re.findall(r"^status (\d): (\S+) kW", printed, flags=re.MULTILINE), float).T
    assert statuses.tolist() == [0, 0, 0, 2, 1, 1, 1]
    assert printed_powers == pytest.approx([*powers[1:], 0], abs=0.06)


def check_tuning(pi_class, plant):
    """Neither gain of the PI controller would do better if it were lower or higher by a third."""
    controllers = {"tuned": pi_class()}
    for name, factor in itertools.product(("gain", "integral_gain"), (2 / 3, 4 / 3)):
        detuned = controllers[f"{name} times {factor:.2f}"] = pi_class()
        setattr(detuned, name, factor * getattr(pi_class, name))
    returns = sb3_sgmm.compare(controllers, plant, n_episodes=50, seed=1000).returns
    assert max(returns, key=lambda name: returns[name].mean()) == "tuned"
