"""Telling what a model file is, by its content."""

from pathlib import Path
from typing import Any

from pwsurrogate.base.errors import FileError
from pwsurrogate.base.extras import require
from pwsurrogate.models.content import is_safetensors, only_weights, read_unpacked

_ZIP, _PICKLE = b"PK\x03\x04", b"\x80"
_NOT_MODELS = {
    b"version https://git-lfs": "a Git LFS pointer, not the model; fetch it with git lfs pull",
    b"\x89HDF": "an HDF5 file; convert a Keras model with model.export(path, format='onnx')",
}


def read_model_file(path: Path, trust: bool) -> Any:
    """The ONNX model, torch module or exported program in a file, which may be gzipped."""
    content = read_unpacked(path)
    for start, what in _NOT_MODELS.items():
        if content.startswith(start):
            raise FileError(f"{path} is {what}")
    if path.suffix == ".keras":
        raise FileError(
            f"{path} is a Keras file; convert it with model.export(path, format='onnx')"
        )
    if path.suffix == ".pws":
        raise FileError(f"{path} is a surrogate, not a network; give the network's file")
    if is_safetensors(content):
        raise only_weights(path)
    if content.startswith((_ZIP, _PICKLE)):
        require("torch", extra="torch", purpose=f"reading {path.name}")
        from pwsurrogate.models.from_torch.files import read_torch

        return read_torch(content, path, trust)
    from pwsurrogate.models.from_onnx.files import read_onnx

    return read_onnx(content, path)
