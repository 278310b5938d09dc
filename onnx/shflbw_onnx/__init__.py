"""shflbw's operators for ONNX Runtime, without the rest of shflbw."""

from pathlib import Path


def library() -> str:
    """The path to give to `SessionOptions.register_custom_ops_library`."""
    return str(Path(__file__).with_name("libshflbw_onnx.so"))
