from pathlib import Path


def library() -> str:
    """The path to give to `SessionOptions.register_custom_ops_library`."""
    path = Path(__file__).with_name("libshflbw_onnx.so")
    if not path.exists():
        raise FileNotFoundError(f"{path} is missing; install shflbw again without SHFLBW_ONNX=OFF")
    return str(path)
