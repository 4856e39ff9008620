"""Arithmetic that writes an ONNX graph, with only those operators that runtimes have in float64.

A `Value` stands for an array. Each operation on it adds a node to its `Graph`, and returns the node's output.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from adaptsurr.basics.extras import require

OPSET = 17  # a later one would shut out older runtimes
_IR_VERSION = 8  # the version of the file format that goes with this opset
_FLOAT64 = 11  # onnx.TensorProto.DOUBLE


class Graph:
    """An ONNX graph under construction. A constant or an operation that comes twice is written once."""

    def __init__(self) -> None:
        self._onnx = require("onnx", "onnx")
        self._nodes: list[Any] = []
        self._constants: list[Any] = []
        self._written: dict[Any, Value] = {}

    def apply(self, operator: str, *operands: Any, **attributes: Any) -> Value:
        """Return the output of an ONNX operator. Operands that are not `Value`s become constants."""
        input_names = [self._as_value(operand).name for operand in operands]
        key = (operator, *input_names, repr(attributes))
        if key not in self._written:
            output = Value(self, f"{operator}_{len(self._nodes)}")
            self._nodes.append(self._onnx.helper.make_node(operator, input_names, [output.name], **attributes))
            self._written[key] = output
        return self._written[key]

    def serialised(self, n_z: int, n_g: int, outputs: dict[str, Value], metadata: dict[str, str]) -> bytes:
        """Return the checked file of a model with the input "z" (n, n_z) and these outputs, each (n, n_g)."""
        helper = self._onnx.helper
        renamings = [helper.make_node("Identity", [value.name], [name]) for name, value in outputs.items()]
        graph = helper.make_graph(
            nodes=self._nodes + renamings,
            name="surrogate",
            inputs=[helper.make_tensor_value_info("z", _FLOAT64, ["n", n_z])],
            outputs=[helper.make_tensor_value_info(name, _FLOAT64, ["n", n_g]) for name in outputs],
            initializer=self._constants,
        )
        opsets = [helper.make_opsetid("", OPSET)]
        model = helper.make_model(graph, producer_name="adaptsurr", opset_imports=opsets, ir_version=_IR_VERSION)
        helper.set_model_props(model, metadata)
        self._onnx.checker.check_model(model, full_check=True)
        return model.SerializeToString()

    def _as_value(self, operand: Any) -> Value:
        """Return the operand, as a constant if need be. A Python int becomes a float, so give indices as arrays."""
        if isinstance(operand, Value):
            return operand
        array = np.asarray(float(operand) if isinstance(operand, int) else operand)
        key = (array.dtype, array.shape, array.tobytes())
        if key not in self._written:
            constant = Value(self, f"constant_{len(self._constants)}")
            self._constants.append(self._onnx.numpy_helper.from_array(array, constant.name))
            self._written[key] = constant
        return self._written[key]


def _method(operator: str) -> Any:
    """Return a method of `Value` that applies the operator to the value itself, and then any other operand."""
    return lambda self, *others: self.graph.apply(operator, self, *others)


def _reflected_method(operator: str) -> Any:
    return lambda self, other: self.graph.apply(operator, other, self)


class Value:
    """An array of the graph. Its operands may be numbers and tensors, and broadcast as in NumPy.

    Reductions are over the last axis.
    """

    def __init__(self, graph: Graph, name: str) -> None:
        self.graph = graph
        self.name = name

    __add__ = _method("Add")
    __sub__ = _method("Sub")
    __mul__ = _method("Mul")
    __truediv__ = _method("Div")
    __radd__ = _reflected_method("Add")
    __rsub__ = _reflected_method("Sub")
    __rmul__ = _reflected_method("Mul")
    __rtruediv__ = _reflected_method("Div")
    __neg__ = _method("Neg")

    __lt__ = _method("Less")
    __gt__ = _method("Greater")
    __and__ = _method("And")
    __invert__ = _method("Not")
    equals = _method("Equal")

    at_least = _method("Max")
    at_most = _method("Min")
    abs = _method("Abs")
    exp = _method("Exp")
    log = _method("Log")
    round = _method("Round")
    sqrt = _method("Sqrt")
    tanh = _method("Tanh")

    def apply(self, operator: str, *operands: Any, **attributes: Any) -> Value:
        """Return the output of any ONNX operator, with this as its first operand."""
        return self.graph.apply(operator, self, *operands, **attributes)

    def square(self) -> Value:
        return self * self

    def clamp(self, low: Any, high: Any) -> Value:
        return self.at_least(low).at_most(high)

    def unsqueeze(self, axis: int) -> Value:
        return self.apply("Unsqueeze", np.array([axis]))

    def sum(self) -> Value:
        return self.apply("ReduceSum", np.array([-1]), keepdims=0)

    def norm(self) -> Value:
        return self.square().sum().sqrt()

    def min(self) -> Value:
        return self.apply("ReduceMin", axes=[-1], keepdims=0)

    def argmin(self) -> Value:
        return self.apply("ArgMin", axis=-1, keepdims=0)

    def index_into(self, table: Any) -> Value:
        """Return table[self]."""
        return self.graph.apply("Gather", table, self)

    def einsum(self, equation: str, other: Any) -> Value:
        """Return a product by Einsum. With MatMul, onnxruntime would fold a neighbouring factor in as a float32."""
        return self.apply("Einsum", other, equation=equation)

    def where(self, condition: Any, otherwise: Any) -> Value:
        """Return this where the condition holds, and `otherwise` elsewhere."""
        return self.graph.apply("Where", condition, self, otherwise)

    def as_float(self) -> Value:
        return self.apply("Cast", to=_FLOAT64)
