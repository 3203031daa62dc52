"""Draw the README's opening picture: the surrogate of peaks_tanh at its tolerance."""

from pathlib import Path

import pwsurrogate as pws
from benchmarks.harness import DOCS, command_line, read_manifest


def main() -> None:
    arguments = command_line(__doc__).parse_args()
    (name, *_) = arguments.only or ["peaks_tanh"]
    network = read_manifest(arguments.folder)[name]
    s = pws.compile(network.path, network.box, tol=network.tol)
    print(s)
    figure = s.plot(network.path)
    figure.axes[0].set_title(f"{s.n_leaves} cells, {s.n_parameters:,} parameters", size="medium")
    path = DOCS / "images" / "peaks.png" if arguments.update_docs else Path(f"{name}.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110, bbox_inches="tight", pil_kwargs={"optimize": True})
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
