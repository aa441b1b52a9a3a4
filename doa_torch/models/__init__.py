"""A trained model: its call, its file, its readings along a recording, and ONNX."""
