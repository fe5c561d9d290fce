"""Write a trained policy as a C header, an ONNX graph or JSON."""

from sb3_sgmm.export._formats import export_mixture, export_model
from sb3_sgmm.export._json_file import load_json

__all__ = ["export_mixture", "export_model", "load_json"]
