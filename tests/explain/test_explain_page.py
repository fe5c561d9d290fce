import base64
import os
import re
import shutil
from xml.etree import ElementTree

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from PIL import Image
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import Select, WebDriverWait

from sb3_sgmm import cli
from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.cli._explain import main
from sb3_sgmm.explain import ComponentTable, Episode, Explanation, explain_mixture, record_episode, write_report
from sb3_sgmm.export import export_mixture
from tests.explain.policies import ODD_BOX, AnyActions, mixture_on
from tests.mixtures import AWKWARD_ACTIONS, AWKWARD_AXES, SPACES, cartpole_model, random_mixture, random_states


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    chromium, driver_path = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
    if not (chromium and driver_path):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("The browser tests need both Chromium and ChromeDriver on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
    )
    for flag in [*flags.split(), "window-size=1300,900", f"user-data-dir={tmp_path_factory.mktemp('profile')}"]:
        options.add_argument(f"--{flag}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(driver_path)) as driver:
        yield driver


@pytest.fixture(scope="module")
def cartpole_page(tmp_path_factory):
    """The command's page for a trained model, with the mixture and episode that it should show."""
    folder = tmp_path_factory.mktemp("page")
    cartpole_model().save(folder / "model.zip")
    names = ["--axis-names", *AWKWARD_AXES, "--action-names", *AWKWARD_ACTIONS]
    options = ["--env", "CartPole-v1", "--max-steps", "21", "--seed", "4", "-o", str(folder / "report.html"), *names]
    main([str(folder / "model.zip"), *options])
    mixture = PlainMixture.from_model(cartpole_model()).with_names(AWKWARD_AXES, AWKWARD_ACTIONS)
    episode = record_episode(mixture, gym.make("CartPole-v1", render_mode="rgb_array"), seed=4, max_steps=21)
    return (folder / "report.html").as_uri(), mixture, episode


def texts(browser, selector):
    return browser.execute_script("return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)", selector)


def assert_shows(browser, mixture, episode, step):
    explanation = explain_mixture(mixture, episode.states[step])
    assert texts(browser, "#position")[0].startswith(f"Step {step} of")
    assert texts(browser, "#headline") == str(explanation).splitlines()[:1]
    np.testing.assert_allclose(
        np.array(texts(browser, "#values td:last-child"), float), explanation.q_values, rtol=2e-3, atol=0.01
    )
    drawn = [int(line.get_attribute("data-gaussian")) for line in browser.find_elements(By.CSS_SELECTOR, "[data-gaussian]")]
    assert drawn == np.argsort(-np.abs(explanation.margin_contributions))[:6].tolist()
    frame = browser.find_element(By.ID, "frame")
    if episode.frames:
        assert base64.b64decode(frame.get_attribute("src").partition(",")[2]) == episode.frames[step]
        WebDriverWait(browser, 30).until(lambda _: frame.get_property("naturalWidth") == 600)
    else:
        assert not frame.is_displayed()
    # Script errors and blocked requests both land here.
    assert browser.get_log("browser") == []


@pytest.mark.slow
def test_scrubbing_moves_the_frame_and_the_gaussians(browser, cartpole_page):
    address, mixture, episode = cartpole_page
    browser.get(address)
    scrubber, last = browser.find_element(By.ID, "scrubber"), len(episode.states) - 1
    assert episode.frames[0] != episode.frames[last]
    scrubber.send_keys(Keys.HOME, Keys.RIGHT, Keys.RIGHT)
    assert_shows(browser, mixture, episode, 2)
    drag = ActionChains(browser, duration=0).click_and_hold(scrubber).move_by_offset(scrubber.size["width"] // 2 - 2, 0)
    drag.release().perform()
    assert_shows(browser, mixture, episode, last)

    scrubber.send_keys(Keys.HOME)
    browser.find_element(By.ID, "play").click()
    WebDriverWait(browser, 30).until(lambda _: scrubber.get_property("value") == str(last))
    assert_shows(browser, mixture, episode, last)
    assert texts(browser, "#play") == ["Play"]


@pytest.mark.slow
def test_the_map_draws_the_marginal_on_the_chosen_axes(browser, cartpole_page):
    address, mixture, episode = cartpole_page
    browser.get(address)
    Select(browser.find_element(By.ID, "x-axis")).select_by_index(3)
    Select(browser.find_element(By.ID, "y-axis")).select_by_index(1)

    def points(selector):
        pairs = browser.find_element(By.CSS_SELECTOR, selector).get_dom_attribute("points").split()
        return np.array([pair.split(",") for pair in pairs], float)

    # The episode's path ties pixels to the user's units.
    path = points("#map polyline:not([data-gaussian])")
    outline = points("[data-gaussian]")
    in_units = [np.polyval(np.polyfit(path[:, i], episode.states[:, axis], 1), outline[:, i]) for i, axis in enumerate((3, 1))]
    index = int(browser.find_element(By.CSS_SELECTOR, "[data-gaussian]").get_attribute("data-gaussian"))
    offsets = np.transpose(in_units) - mixture.means[index, [3, 1]]
    precision = np.linalg.inv(mixture.covariances[index][np.ix_([3, 1], [3, 1])])
    np.testing.assert_allclose(np.einsum("ni,ij,nj->n", offsets, precision, offsets), 1, atol=0.02)


@pytest.mark.slow
def test_names_stay_text_and_nothing_is_fetched(browser, cartpole_page):
    browser.get(cartpole_page[0])
    assert texts(browser, "#x-axis option") == AWKWARD_AXES
    assert texts(browser, "#components thead tr:last-child th")[2:] == AWKWARD_ACTIONS + AWKWARD_AXES
    assert browser.find_elements(By.CSS_SELECTOR, "b, [src]:not([src^='data:']), [href]:not([href^='data:'])") == []
    plots = browser.find_elements(By.CLASS_NAME, "plot")
    assert len(plots) == 8 and all(plot.get_property("naturalWidth") > 0 for plot in plots)
    gaussians = ElementTree.fromstring(base64.b64decode(plots[5].get_attribute("src").partition(",")[2]))
    assert set(AWKWARD_ACTIONS) <= {text.text for text in gaussians.iterfind(".//{*}text")}


@pytest.mark.parametrize("shape", [(1, 1, 1), (500, 14, 9)])
@pytest.mark.slow
def test_the_smallest_and_a_large_mixture_make_pages(browser, tmp_path, shape):
    mixture = random_mixture(*shape)
    states = random_states(mixture, 5)
    episode = Episode(states, mixture.predict(states)[0], np.ones(5))
    write_report(mixture, episode, tmp_path / "report.html")
    browser.get((tmp_path / "report.html").as_uri())
    browser.find_element(By.ID, "scrubber").send_keys(Keys.END)
    assert_shows(browser, mixture, episode, 4)
    assert len(texts(browser, "#components tbody tr")) == shape[0]


#: Every kind of observation and of action occurs, as do students, projections and pages with no episode.
KINDS = {
    "matrix, odd box": (SPACES["matrix"], ODD_BOX, {"preferences": True}),
    "grid, many levels": (SPACES["image"], spaces.MultiDiscrete([5, 5]), {"n_components": 13}),
    "category, discrete": (SPACES["discrete"], spaces.Discrete(3, start=-1), {"n_projected": 2, "preferences": True}),
    "categories, one number": (SPACES["multi_discrete"], spaces.Box(0, 5, ()), {"n_projected": 3}),
    "flags, switches": (SPACES["multi_binary"], spaces.MultiBinary(2), {"is_aligned": True}),
    "dict, whole numbers": (SPACES["dict"], spaces.Box(0, 9, (1,), np.int64), {"n_components": 13}),
    "tuple, not played": (
        spaces.Tuple([spaces.Discrete(2), spaces.Box(0, 1, (2,))]),
        spaces.Discrete(12),
        {"preferences": True},
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_the_page_works_for_every_kind_of_space(browser, tmp_path, kind):
    observation_space, action_space, options = KINDS[kind]
    mixture = mixture_on(observation_space, action_space, **options)
    episode = None if "not played" in kind else record_episode(mixture, AnyActions(observation_space, action_space))
    write_report(mixture, episode, tmp_path / "report.html")
    browser.get((tmp_path / "report.html").as_uri())
    browser.find_element(By.ID, "scrubber").send_keys(Keys.END)
    assert browser.get_log("browser") == []
    shown = browser.find_element(By.TAG_NAME, "body").text
    assert not re.search(r"\b(NaN|nan|undefined|Infinity|object)\b", shown)
    assert texts(browser, "#description") == [mixture.describe() if mixture.n_components <= 12 else ""]
    assert ("Step 9 of 9" if episode else "State 99 of 99") in shown
    widths = "return [document.documentElement.scrollWidth, document.documentElement.clientWidth]"
    assert len(set(browser.execute_script(widths))) == 1
    plots = browser.find_elements(By.CLASS_NAME, "plot")
    assert all(plot.get_property("naturalWidth") > 0 for plot in plots)

    state = episode.states[-1] if episode else mixture.examples[0]
    printed = str(Explanation(mixture, mixture.exponents(state[None])[0], state))
    if episode:
        assert printed.startswith(f"{texts(browser, '#headline')[0]}\n{texts(browser, '#familiarity')[0]}\n")
        assert printed.split("\n\n")[1].splitlines()[1].strip().startswith(texts(browser, "#measurements td")[0])
    pictures = [ElementTree.fromstring(base64.b64decode(plot.get_attribute("src").partition(",")[2])) for plot in plots]
    labels = [label for picture in pictures for text in picture.iterfind(".//{*}text") for label in text.itertext()]
    everything = " ".join([shown, printed, mixture.describe(), str(ComponentTable(mixture)), *labels])
    assert bool(re.search(r"\bQ\b|[Vv]alue", everything)) != mixture.preferences


@pytest.mark.slow
def test_a_zoo_run_needs_no_flags(tmp_path, capsys):
    (tmp_path / "config.yml").write_text(
        "CartPole-v1: {policy: MlpPolicy, n_timesteps: 300, learning_starts: 200, normalize: true,"
        " env_wrapper: [{gymnasium.wrappers.FrameStackObservation: {stack_size: 2}}]}"
    )
    training = ["--algo", "sgmmq", "--env", "CartPole-v1", "--seed", "0", "--eval-freq", "-1", "-f", str(tmp_path)]
    cli.main(["train", *training, "--conf-file", str(tmp_path / "config.yml"), "--env-kwargs", "sutton_barto_reward:True"])
    model = str(tmp_path / "sgmmq" / "CartPole-v1_1" / "CartPole-v1.zip")
    capsys.readouterr()
    main([model, "-o", str(tmp_path / "raw.png"), "--episodes", "1"])
    raw = capsys.readouterr()
    main([model, "-o", str(tmp_path / "normalised.pdf"), "--episodes", "1", "--no-vec-normalize", "--no-frames"])
    normalised = capsys.readouterr()
    assert "vecnormalize.pkl" in raw.err
    assert raw.out.endswith("with return -1\n")
    assert raw.out.partition(": ")[2] == normalised.out.partition(": ")[2]
    assert Image.open(tmp_path / "raw.png").width > 1000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--episodes", "3"], "--episodes is for playing.*--env"),
        (["--env", "Nowhere-v0"], "Cannot make 'Nowhere-v0'"),
        (["--env", "CartPole-v1", "--env-kwargs", "colour:red"], "Cannot make.*colour"),
        (["--env", "Acrobot-v1"], "environment that it was trained on"),
        (["--env", "CartPole-v1", "--axes", "height"], "no axis 'height'"),
        (["--env", "CartPole-v1", "--axis-names", "x"], "needs 4 axis names"),
        (["--env", "CartPole-v1", "--step", "9999"], "no step 9999"),
        (["--env", "CartPole-v1", "--max-steps", "0"], "at least 1"),
        (["--env", "CartPole-v1", "-o", "report.txt"], r"\.html, \.png"),
    ],
)
def test_bad_options_are_explained_and_write_nothing(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    export_mixture(random_mixture(), "model.json")
    with pytest.raises(ValueError, match=message):
        main(["model.json", "--no-frames", *options])
    assert os.listdir() == ["model.json"]


@pytest.mark.slow
def test_a_pillow_without_webp_is_named_and_an_episode_without_frames_needs_none(monkeypatch):
    monkeypatch.setattr("PIL.features.check", lambda feature: feature != "webp")
    env = gym.make("CartPole-v1", render_mode="rgb_array")
    with pytest.raises(ValueError, match="libwebp"):
        record_episode(random_mixture(), env)
    assert len(record_episode(random_mixture(), env, render=False).actions) > 1
