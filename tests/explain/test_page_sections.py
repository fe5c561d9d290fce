"""The page's trend, and its account of a fit to a log."""

import base64
import html
import re
from pathlib import Path
from xml.etree import ElementTree

import pytest
from gymnasium import spaces
from matplotlib.figure import Figure

from sb3_sgmm import SGMMQ
from sb3_sgmm.cli._explain import main
from sb3_sgmm.explain import _page as page
from sb3_sgmm.explain import record_episode, write_report
from tests.explain.policies import AnyActions, mixture_on
from tests.mixtures import AWKWARD_AXES

FITTED = Path(__file__).parents[1] / "released" / "5616dcb" / "fitted.zip"
SENSORS, POWER = spaces.Box(20, 60, (2,)), spaces.Box(0, 100, (1,))


class Report:
    free_run = object()

    def __str__(self):
        return "Verdict: <b>better</b>"

    def plot(self):
        figure = Figure()
        figure.suptitle("a free run")
        return figure


def section(path, heading):
    """Whether it is shown, its markup, and the labels in its pictures."""
    hidden, markup = re.search(rf"(?s)<section (\w*)>\n<h2>{heading}</h2>(.*?)</section>", path.read_text("utf-8")).groups()
    pictures = [ElementTree.fromstring(base64.b64decode(each)) for each in re.findall('base64,(.*?)"', markup)]
    return not hidden, markup, [text.text for picture in pictures for text in picture.iterfind(".//{*}text")]


@pytest.mark.slow
def test_the_trend_has_the_episode_under_the_users_names_and_a_free_run_is_drawn(tmp_path, monkeypatch):
    names, path = ["temperature (°C)", AWKWARD_AXES[1]], tmp_path / "page.html"
    mixture = mixture_on(SENSORS, POWER, 2).with_names(names, ["power (%)"])
    episode, figures, draw = record_episode(mixture, AnyActions(SENSORS, POWER)), [], page.trend_figure
    monkeypatch.setattr(page, "trend_figure", lambda *arguments: figures.append(draw(*arguments)) or figures[-1])
    mixture.log_report = Report()
    write_report(mixture, episode, path)

    is_shown, _, labels = section(path, "Measurements and actions")
    assert is_shown and {*names, "power (%)"} <= set(labels)
    drawn = [panel.lines[0].get_ydata()[:10].tolist() for panel in figures[0].axes]
    assert drawn == [*episode.states.T.tolist(), *episode.actions.T.tolist()]
    is_shown, markup, labels = section(path, "The fit to the log")
    assert is_shown and "&lt;b&gt;better" in markup and labels == ["a free run"]


@pytest.mark.slow
def test_the_command_shows_a_fitted_models_report_and_an_export_has_none(tmp_path):
    path, model = tmp_path / "page.html", SGMMQ.load(FITTED)
    main([str(FITTED), "-o", str(path)])
    is_shown, markup, labels = section(path, "The fit to the log")
    assert is_shown and str(model.log_report) in html.unescape(markup) and not labels
    assert not section(path, "Measurements and actions")[0]

    main([str(FITTED.with_suffix(".json")), "-o", str(path)])
    assert not section(path, "The fit to the log")[0]
