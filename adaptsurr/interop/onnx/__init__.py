"""Fitted models as ONNX graphs, for use outside Python."""
