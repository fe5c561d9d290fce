"""The direction of imports, and the paths of earlier releases."""

import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest

import sb3_sgmm

CLONE = Path(__file__).parent.parent


def test_imports_point_one_way():
    code = "import sys; from importlinter.cli import lint_imports; sys.exit(lint_imports(no_cache=True))"
    result = subprocess.run([sys.executable, "-c", code], cwd=CLONE, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_top_offers_the_public_names():
    assert sb3_sgmm.__version__ == metadata.version("sb3-sgmm")
    assert sb3_sgmm.PlainMixture is sb3_sgmm.plain.PlainMixture
    with pytest.raises(AttributeError, match="SGMM'"):
        _ = sb3_sgmm.SGMM


def test_a_pytorch_without_torchscript_serves_and_is_left_as_it_was():
    code = (
        "import torch; vars(torch.jit).pop('script', None); from sb3_sgmm import SGMMQ;"
        "model = SGMMQ('MlpPolicy', 'CartPole-v1', backend='torch', learning_starts=10).learn(15);"
        "print(model._n_updates, hasattr(torch.jit, 'script'))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "5 False\n"
