"""What some supported versions lack."""

import importlib
import sys

import pytest


def onnxruntime():
    if sys.version_info >= (3, 15):
        return pytest.importorskip("onnxruntime", reason="onnxruntime has no build for this Python")
    return importlib.import_module("onnxruntime")
