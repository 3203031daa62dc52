"""Telling what a model file is, by its content."""

import gzip
import io
import zlib
from pathlib import Path
from typing import Any

from pwsurrogate.core import limits
from pwsurrogate.core.errors import FileError
from pwsurrogate.core.extras import require
from pwsurrogate.core.files import read_bytes

_GZIP, _ZIP, _PICKLE = b"\x1f\x8b", b"PK\x03\x04", b"\x80"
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
        from pwsurrogate.sources.from_torch.files import read_torch

        return read_torch(content, path, trust)
    from pwsurrogate.sources.from_onnx.files import read_onnx

    return read_onnx(content, path)


def read_unpacked(path: Path) -> bytes:
    """A file's content, unpacked if it is gzipped."""
    if path.is_file():
        check_unpacked_size(path.stat().st_size, path)
    content = read_bytes(path)
    if not content.startswith(_GZIP):
        return content
    try:
        # The size in a gzip trailer can lie, so count before anything is held in memory.
        size = 0
        with gzip.open(io.BytesIO(content)) as stream:
            while piece := stream.read(2**24):
                size += len(piece)
                check_unpacked_size(size, path)
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise damaged(path, "gzip file", error) from error


def check_unpacked_size(size: int, path: Path) -> None:
    limits.check_limit(size, limits.MAX_UNPACKED_BYTES, f"bytes as the unpacked size of {path}")


def is_safetensors(content: bytes) -> bool:
    """Such a file starts with the length of its JSON header."""
    return content[4:9] == b"\0\0\0\0{"


def damaged(path: Path, kind: str, cause: object) -> FileError:
    return FileError(
        f"{path} is not a readable {kind} ({cause}); it may be truncated or damaged, "
        "so copy or save it again"
    )


def only_weights(path: Path) -> FileError:
    return FileError(
        f"{path} holds only weights (a state dict), not the network; name the factory that builds "
        f"it: compile('package.module:make', domain, weights={str(path)!r}), or on the command "
        f"line package.module:make --weights {path}"
    )
