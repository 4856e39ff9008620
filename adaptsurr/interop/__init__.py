"""Fitted models as files: adaptsurr's own format, and ONNX."""
