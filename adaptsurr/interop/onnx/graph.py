"""Arithmetic that writes an ONNX graph, with only those operators that runtimes have in float64."""

from __future__ import annotations

from typing import Any

import numpy as np

from adaptsurr.basics.extras import require

OPSET, _IR_VERSION = 17, 8


class Graph:
    """A constant or an operation that comes twice is written once."""

    def __init__(self) -> None:
        self._onnx = require("onnx", "onnx")
        self._nodes: list[Any] = []
        self._constants: list[Any] = []
        self._known: dict[Any, Value] = {}

    def apply(self, operator: str, *operands: Any, **attributes: Any) -> Value:
        names = [(operand if isinstance(operand, Value) else self._constant(operand)).name for operand in operands]
        key = operator, *names, repr(attributes)
        if key not in self._known:
            self._known[key] = Value(self, f"{operator}_{len(self._nodes)}")
            self._nodes.append(self._onnx.helper.make_node(operator, names, [self._known[key].name], **attributes))
        return self._known[key]

    def serialised(self, n_z: int, n_g: int, outputs: dict[str, Value], metadata: dict[str, str]) -> bytes:
        helper, double = self._onnx.helper, self._onnx.TensorProto.DOUBLE
        graph = helper.make_graph(
            self._nodes + [helper.make_node("Identity", [value.name], [name]) for name, value in outputs.items()],
            "surrogate",
            [helper.make_tensor_value_info("z", double, ["n", n_z])],
            [helper.make_tensor_value_info(name, double, ["n", n_g]) for name in outputs],
            self._constants,
        )
        versions = {"opset_imports": [helper.make_opsetid("", OPSET)], "ir_version": _IR_VERSION}
        model = helper.make_model(graph, producer_name="adaptsurr", **versions)
        helper.set_model_props(model, metadata)
        self._onnx.checker.check_model(model, full_check=True)
        return model.SerializeToString()

    def _constant(self, value: Any) -> Value:
        array = np.asarray(float(value) if isinstance(value, int) else value)
        key = array.dtype, array.shape, array.tobytes()
        if key not in self._known:
            self._known[key] = Value(self, f"constant_{len(self._constants)}")
            self._constants.append(self._onnx.numpy_helper.from_array(array, self._known[key].name))
        return self._known[key]


def _binary(operator: str, reflected: bool = False) -> Any:
    return lambda self, other: self.graph.apply(operator, *((other, self) if reflected else (self, other)))


class Value:
    """An array of the graph. Its operands may be numbers and tensors, and broadcast as in NumPy."""

    def __init__(self, graph: Graph, name: str) -> None:
        self.graph, self.name = graph, name

    __add__, __radd__ = _binary("Add"), _binary("Add", True)
    __sub__, __rsub__ = _binary("Sub"), _binary("Sub", True)
    __mul__, __rmul__ = _binary("Mul"), _binary("Mul", True)
    __truediv__, __rtruediv__ = _binary("Div"), _binary("Div", True)
    __lt__, __gt__, __and__ = _binary("Less"), _binary("Greater"), _binary("And")
    equals, at_least, at_most = _binary("Equal"), _binary("Max"), _binary("Min")

    def __call__(self, operator: str, *operands: Any, **attributes: Any) -> Value:
        return self.graph.apply(operator, self, *operands, **attributes)

    def square(self) -> Value:
        return self * self

    def axis(self, at: int) -> Value:
        """With a new one there."""
        return self("Unsqueeze", np.array([at]))

    def total(self) -> Value:
        """Over the last axis, as are the next three."""
        return self("ReduceSum", np.array([-1]), keepdims=0)

    def norm(self) -> Value:
        return self.square().total()("Sqrt")

    def least(self) -> Value:
        return self("ReduceMin", axes=[-1], keepdims=0)

    def place_of_least(self) -> Value:
        return self("ArgMin", axis=-1, keepdims=0)

    def pick(self, table: Any) -> Value:
        """table[self]."""
        return self.graph.apply("Gather", table, self)

    def contract(self, equation: str, other: Any) -> Value:
        """Not MatMul, into which onnxruntime folds a neighbouring factor as a float32."""
        return self("Einsum", other, equation=equation)

    def where(self, condition: Any, otherwise: Any) -> Value:
        return self.graph.apply("Where", condition, self, otherwise)

    def as_number(self) -> Value:
        return self("Cast", to=11)  # the code of float64
