"""Graphs that look like what is fused, and are not. ONNX Runtime on the source is the reference."""

import numpy as np
import onnx
import onnx.parser
import pytest
from onnx import numpy_helper
from onnx_models import error, operators, session_of

import shflbw.onnx

random = np.random.default_rng(0)


def floats(*shape):
    return random.standard_normal(shape).astype(np.float32)


def weight(inputs, outputs):
    return (
        0.3
        * floats(inputs, outputs)
        * np.repeat(random.random((inputs, outputs // 16)) < 0.4, 16, 1)
    )


CONSTANTS = {
    "square": weight(32, 32),
    "stacked": weight(32, 96),
    "bias": floats(96),
    "split": np.array([0, 0, 3, 2, 16]),
    "joined": np.array([0, 0, -1]),
    **{name: np.int64(index) for index, name in enumerate(["first", "second", "third", "fourth"])},
    "quarter": np.float32(0.25),
    "zero": np.float32(0),
    "low": np.float32(-1e4),
    "never": np.float32(-np.inf),
}
TOKENS = "float[B, T, 32] x"
MASKED = f"{TOKENS}, bool[B, 1, 1, T] mask"


@pytest.fixture
def compare(tmp_path):
    """Returns the operators of the accelerated file."""

    def run(inputs, body, feeds, batches=None, weights="f32", **constants):
        model = onnx.parser.parse_model(
            f'<ir_version: 8, opset_import: ["": 17, "com.microsoft": 1]> '
            f"g ({inputs}) => (float[] y) {{ {body} }}"
        )
        model.graph.initializer.extend(
            numpy_helper.from_array(np.asarray(values), name)
            for name, values in (CONSTANTS | constants).items()
        )
        source, target = tmp_path / "source.onnx", tmp_path / "target.onnx"
        onnx.save(model, source)
        shflbw.onnx.accelerate(source, target, weights, batches)
        (expected,) = session_of(source, with_library=False).run(None, feeds)
        for with_library in (True, False):
            (found,) = session_of(target, with_library).run(None, feeds)
            assert found.shape == expected.shape
            assert error(found, expected) < (1e-5 if weights == "f32" else 0.05)
        return " ".join(operators(target))

    return run


def attention(scores="scores = Mul (products, quarter)", order=("first", "second"), guard=False):
    shares = (
        "hole = IsNaN (soft) shares = Where (hole, zero, soft)"
        if guard
        else "shares = Identity (soft)"
    )
    return f"""
        projections = MatMul (x, stacked)
        by_head = Reshape (projections, split)
        parts = Transpose <perm = [2, 0, 3, 1, 4]> (by_head)
        queries = Gather (parts, {order[0]})
        keys = Gather (parts, {order[1]})
        values = Gather (parts, third)
        columns = Transpose <perm = [0, 1, 3, 2]> (keys)
        products = MatMul (queries, columns)
        {scores}
        soft = Softmax <axis = -1> (scores)
        {shares}
        mixed = MatMul (shares, values)
        by_token = Transpose <perm = [0, 2, 1, 3]> (mixed)
        y = Reshape (by_token, joined)
    """


@pytest.mark.parametrize(("axis", "is_fused"), [("fourth", True), ("third", False)])
def test_a_scale_may_follow_from_the_width_but_not_from_the_length(compare, axis, is_fused):
    scaling = f"""
        shape = Shape (queries) extent = Gather (shape, {axis}) count = Cast <to = 1> (extent)
        root = Sqrt (count) scores = Div (products, root)
    """
    assert (
        "SelfAttention" in compare(TOKENS, attention(scaling), {"x": floats(2, 90, 32)})
    ) == is_fused


@pytest.mark.parametrize("lengths", [[1], [1, 9]])
def test_one_token_does_not_hide_that_keys_come_first(compare, lengths):
    batches = [floats(4, length, 32) for length in lengths]
    compare(TOKENS, attention(order=("second", "first")), {"x": floats(2, 9, 32)}, batches)


@pytest.mark.parametrize(
    ("masking", "guard"),
    [
        ("added = Where (mask, zero, never) scores = Add (scaled, added)", True),
        ("scores = Where (mask, scaled, never)", True),
        ("scores = Where (mask, scaled, low)", False),
    ],
)
def test_a_sequence_that_is_all_padding(compare, masking, guard):
    usual, empty = (np.arange(9) < np.reshape([9, kept], (2, 1, 1, 1)) for kept in (6, 0))
    body = attention(f"scaled = Mul (products, quarter) {masking}", guard=guard)
    x = floats(2, 9, 32)
    assert "MaskedSelfAttention" in compare(MASKED, body, {"x": x, "mask": empty}, [(x, usual)])


def test_a_mask_with_one_axis_may_hold_starts(compare):
    feeds = {"x": floats(1, 9, 32), "ends": np.array([9, 3], np.int32)}
    body = """
        mixed = com.microsoft.Attention <num_heads = 2> (x, stacked, bias, ends)
        y = MatMul (mixed, square)
    """
    compare(f"{TOKENS}, int32[M] ends", body, feeds, [feeds])


def test_a_sum_that_may_broadcast_is_no_residual(compare):
    feeds = {"x": floats(4, 9, 32), "places": floats(1, 9, 32)}
    compare(
        f"{TOKENS}, float[P, T, 32] places", "p = MatMul (x, square) y = Add (p, places)", feeds
    )


def test_an_input_with_a_default_can_still_be_given(compare):
    feeds = {"x": floats(2, 3, 32), "heat": np.full(1, 2, np.float32)}
    body = "p = MatMul (x, square) y = Div (p, heat)"
    compare(f"{TOKENS}, float[1] heat", body, feeds, heat=np.ones(1, np.float32))


def test_the_first_axis_need_not_count_examples(compare):
    feeds = {"x": floats(9, 32), "edges": random.integers(9, size=(2, 20))}
    body = "p = MatMul (x, square) y = Gather (p, edges)"
    compare("float[N, 32] x, int64[2, E] edges", body, feeds, [feeds])


def test_an_empty_batch_is_passed_over(compare):
    batches = [floats(0, 3, 32), floats(2, 30, 32)]
    compare(TOKENS, "y = MatMul (x, square)", {"x": floats(2, 3, 32)}, batches, "int8")


def test_an_embedding_with_a_small_column_stays_in_f32(compare):
    sizes = np.array([1e4, *[1] * 31], np.float32)
    body = "rows = Gather (table, ids) even = Div (rows, sizes) y = MatMul (even, square)"
    feeds = {"ids": np.arange(50)}
    compare("int64[B] ids", body, feeds, None, "int8", table=floats(4000, 32) * sizes, sizes=sizes)
