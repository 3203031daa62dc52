"""Write the README's first Python example, and the network that it reads, to a folder."""

import re
import sys
from pathlib import Path

import onnx

from tests.factories import dense_network

folder = Path(sys.argv[1])
readme = (Path(__file__).parent.parent / "README.md").read_text("utf-8")
(folder / "first_example.py").write_text(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0])
onnx.save(dense_network(), folder / "net.onnx")
