"""Write a trained policy as a C header, Structured Text, PLCopen XML, an ONNX graph or JSON."""

from sb3_sgmm.export._formats import export_mixture, export_model

__all__ = ["export_mixture", "export_model"]
