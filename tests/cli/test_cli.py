import subprocess
import sys
from types import SimpleNamespace

import pytest

from sb3_sgmm import cli


def stand_in(monkeypatch, module, main):
    monkeypatch.setitem(sys.modules, module, SimpleNamespace(main=main))


def raising(error):
    def main(argv):
        raise error

    return main


@pytest.mark.parametrize(
    ("words", "module", "passed"),
    [
        ("explain model.zip --help", "sb3_sgmm.cli._explain", "model.zip --help"),
        ("export --version -o speed", "sb3_sgmm.cli._export", "--version -o speed"),
        ("benchmark", "sb3_sgmm.cli._benchmark", ""),
        ("benchmark --out speed", "sb3_sgmm.cli._benchmark", "--out speed"),
        ("benchmark speed --quick", "sb3_sgmm.cli._speed", "--quick"),
        ("report results", "sb3_sgmm.cli._report", "results"),
    ],
)
def test_a_command_gets_the_words_after_it(monkeypatch, words, module, passed):
    calls = []
    stand_in(monkeypatch, module, calls.append)
    cli.main(words.split())
    assert calls == [passed.split()]


@pytest.mark.parametrize("name", cli._COMMANDS)
def test_every_command_has_help(name, capsys):
    with pytest.raises(SystemExit) as stop:
        cli.main([*name.split(), "--help"])
    assert stop.value.code == 0
    assert "usage: " in capsys.readouterr().out


@pytest.mark.parametrize("kind", [ValueError, FileNotFoundError, ModuleNotFoundError])
def test_bad_input_is_one_line_and_a_failure(monkeypatch, capsys, kind):
    stand_in(monkeypatch, "sb3_sgmm.cli._export", raising(kind("The cause.\n  The fix.")))
    with pytest.raises(SystemExit) as stop:
        cli.main(["export"])
    assert stop.value.code == 1
    assert capsys.readouterr().err == "sb3-sgmm export: error: The cause. The fix.\n"
    with pytest.raises(kind):
        cli.main(["--traceback", "export"])


def test_a_bug_keeps_its_traceback(monkeypatch):
    stand_in(monkeypatch, "sb3_sgmm.cli._export", raising(KeyError("bug")))
    with pytest.raises(KeyError):
        cli.main(["export"])


def test_ctrl_c_exits_as_shells_expect(monkeypatch):
    stand_in(monkeypatch, "sb3_sgmm.cli._export", raising(KeyboardInterrupt()))
    with pytest.raises(SystemExit) as stop:
        cli.main(["export"])
    assert stop.value.code == 130


@pytest.mark.parametrize(
    ("argv", "message"),
    [([], "record_video"), (["trian"], "Did you mean 'train'?"), (["zzz"], "The commands are: train, enjoy")],
)
def test_a_missing_or_unknown_command_gets_directions(capsys, argv, message):
    with pytest.raises(SystemExit) as stop:
        cli.main(argv)
    assert stop.value.code == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_the_command_line_loads_no_optional_code_until_asked():
    heavy = {"rl_zoo3", "optuna", "matplotlib", "onnx", "dask", "sb3_sgmm.zoo", "torch", "numpy", "numba"}
    code = f"import sys, sb3_sgmm.cli; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"
