"""What each operator computes, in ONNX's own. A runtime without the library runs these.

All that comes before the first use of `x` depends on constants alone, so a runtime folds it into
one dense weight.
"""

import re

import onnx
import onnx.parser

from shflbw.onnx._graph import DOMAIN, Node

_STORED = "values, places, positions, scales, bias, balance, output_balance"
# The scattered values are [G, K, V], and the rows are [M, K].
_ROWS = """
    grid = Constant <value_ints: ints = @grid> ()
    second = Constant <value_ints = [1]> ()
    any = Constant <value_ints = [-1]> ()
    columns = Gather (grid, second)
    wide_places = Cast <to = 7> (places)
    listed = Unsqueeze (wide_places, second)
    group_of = Div (listed, columns)
    column_of = Mod (listed, columns)
    indices = Concat <axis = 1> (group_of, column_of)
    zeros = ConstantOfShape (grid)
    floats = Cast <to = 1> (values)
    scattered = ScatterND (zeros, indices, floats)
    by_position = Transpose <perm = [0, 2, 1]> (scattered)
    matrix_shape = Concat <axis = 0> (any, columns)
    matrix = Reshape (by_position, matrix_shape)
    unscaled = Gather (matrix, positions)
    row_scales = Unsqueeze (scales, second)
    rows = Mul (unscaled, row_scales)
"""
_LINEAR = """
    unbalanced = Div (rows, balance)
    weight = Transpose (unbalanced)
    product = MatMul (x, weight)
    biased = Add (product, bias)
"""
_CONV = """
    rows_and_any = Constant <value_ints = [0, -1]> ()
    window = Constant <value_ints: ints = @kernel_shape> ()
    filter_shape = Concat <axis = 0> (rows_and_any, window)
    filters = Reshape (rows, filter_shape)
    window_axes = Constant <value_ints = [1, 2]> ()
    channel_balance = Unsqueeze (balance, window_axes)
    weight = Div (filters, channel_balance)
    biased = Conv <strides: ints = @strides, pads: ints = @pads> (x, weight, bias)
"""
_ACTIVATIONS = {
    "Relu": "activated = Relu ({x})",
    "Swish": "gate = Sigmoid ({x}) activated = Mul ({x}, gate)",
    "Gelu": """
        root = Constant <value = float {{1.4142135}}> ()
        one = Constant <value = float {{1.0}}> ()
        half = Constant <value = float {{0.5}}> ()
        narrowed = Div ({x}, root)
        curve = Erf (narrowed)
        raised = Add (curve, one)
        doubled = Mul ({x}, raised)
        activated = Mul (doubled, half)
    """,
}
_NORM = "normalized = LayerNormalization <epsilon: float = @epsilon> ({x}, gain, shift)"
_NORM_BELOW_OPSET_17 = """
    small = Constant <value_float: float = @epsilon> ()
    mean = ReduceMean <axes = [-1]> ({x})
    deviation = Sub ({x}, mean)
    square = Mul (deviation, deviation)
    variance = ReduceMean <axes = [-1]> (square)
    widened = Add (variance, small)
    spread = Sqrt (widened)
    standard = Div (deviation, spread)
    scaled = Mul (standard, gain)
    normalized = Add (scaled, shift)
"""
_SCORES = """
    front = Constant <value_ints = [0, 0, 3]> ()
    any = Constant <value_ints = [-1]> ()
    count = Constant <value_int: int = @heads> ()
    counts = Reshape (count, any)
    split_shape = Concat <axis = 0> (front, counts, any)
    split = Reshape (x, split_shape)
    parts = Transpose <perm = [2, 0, 3, 1, 4]> (split)
    first = Constant <value_int = 0> ()
    second = Constant <value_int = 1> ()
    third = Constant <value_int = 2> ()
    queries = Gather (parts, first)
    keys = Gather (parts, second)
    values = Gather (parts, third)
    columns = Transpose <perm = [0, 1, 3, 2]> (keys)
    products = MatMul (queries, columns)
    factor = Constant <value_float: float = @scale> ()
    scores = Mul (products, factor)
"""
_MASKING = "masked = Add (scores, mask)"
_MIXING = """
    shares = Softmax <axis = -1> ({x})
    has_no_key = IsNaN (shares)
    none = Constant <value_float = 0.0> ()
    weights = Where (has_no_key, none, shares)
    mixed = MatMul (weights, values)
    by_token = Transpose <perm = [0, 2, 1, 3]> (mixed)
    joined_shape = Constant <value_ints = [0, 0, -1]> ()
    joined = Reshape (by_token, joined_shape)
"""
_POOLING = """
    pooled = MaxPool <
        kernel_shape: ints = @kernel_shape, strides: ints = @strides, pads: ints = @pads
    > (x)
"""


def _definition(op: str, opset: int) -> tuple[str, list[str]]:
    """The inputs after x, and stages. In each, {x} is the last result of the one before."""
    norm = _NORM if opset >= 17 else _NORM_BELOW_OPSET_17
    others = {
        "TokenNorm": (", gain, shift", [norm]),
        "ByteMaxPool": ("", [_POOLING]),
        "SelfAttention": ("", [_SCORES, _MIXING]),
        "MaskedSelfAttention": (", mask", [_SCORES, _MASKING, _MIXING]),
    }
    if op in others:
        return others[op]
    inputs, stages = f", {_STORED}", [_ROWS, _CONV if "Conv" in op else _LINEAR]
    if "Add" in op:
        inputs += ", residual"
        stages.append("total = Add ({x}, residual)")
    stages += [stage for name, stage in _ACTIVATIONS.items() if name in op]
    return (inputs + ", gain, shift", [*stages, norm]) if "Norm" in op else (inputs, stages)


def dense_function(node: Node, opset: int) -> onnx.FunctionProto:
    op = node.op.removeprefix(f"{DOMAIN}.")
    inputs, stages = _definition(op, opset)
    body, last = "", "x"
    for stage in stages:
        body += stage.format(x=last) + "\n"
        last = re.findall(r"(\w+) = [A-Z]", stage)[-1]
    return onnx.parser.parse_function(f"""
        <domain: "{DOMAIN}", opset_import: ["": {opset}]>
        {op} <{", ".join(node.attributes)}> (x{inputs}) => ({last}) {{ {body} }}
    """)
