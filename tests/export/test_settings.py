"""Keys that cannot be used, or that nothing would read, are refused before the run is opened."""

import pytest

from tests.support.commands import in_process


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("format=onnx", "format=onnx cannot be used. Give one of transformers, gguf."),
        ("dtype=bf16", "Give one of float32, bfloat16, float16."),
        ("quantization=q8_0", "only format=gguf reads it"),
        ("llama_cpp=.", "only format=gguf reads it"),
        ("private=false", "Add push=OWNER/NAME"),
        ("dtype=int8 private=false quantization=q8_0", "has 3 problems"),
    ],
)
def test_a_key_that_cannot_apply_says_why(tmp_path, keys, message):
    assert message in in_process("export", "run=absent", *keys.split(), cwd=tmp_path)
