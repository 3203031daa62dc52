"""The networks of a benchmark, and their surrogates at default options, which a folder can keep."""

import argparse
import warnings
from pathlib import Path

import pwsurrogate as pws
from benchmarks.harness import Network, command_line, read_manifest


def add_cache(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cache",
        type=Path,
        metavar="FOLDER",
        help="keep the surrogates here, and use those that are there; empty it to compile anew",
    )


def speed_command_line(description: str | None) -> argparse.ArgumentParser:
    parser = command_line(description)
    parser.add_argument("--also", type=Path, metavar="FOLDER", help="a second folder of networks")
    add_cache(parser)
    return parser


def chosen_networks(arguments: argparse.Namespace, usual: tuple[str, ...]) -> list[Network]:
    """Those that `--only` names, or else those of the usual ones that the folders have."""
    networks = read_manifest(arguments.folder)
    networks |= read_manifest(arguments.also) if arguments.also else {}
    if unknown := set(arguments.only or ()) - set(networks):
        raise SystemExit(f"no manifest lists {sorted(unknown)}")
    return [networks[name] for name in arguments.only or usual if name in networks]


def _place(network: Network, cache: Path, smooth: bool) -> Path:
    return cache / f"{network.name}_{network.tol:g}{'_smooth' * smooth}.pws"


def keep(s: pws.Surrogate, network: Network, cache: Path | None) -> None:
    if cache:
        cache.mkdir(parents=True, exist_ok=True)
        s.save(_place(network, cache, s.smooth))


def compiled(network: Network, cache: Path | None, smooth: bool = False) -> pws.Surrogate:
    if cache and _place(network, cache, smooth).exists():
        return pws.load(_place(network, cache, smooth))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pws.ToleranceWarning)  # `shape_of` says so
        s = pws.compile(
            network.path, network.domain, tol=network.tol, smooth=smooth, progress=False
        )
    keep(s, network, cache)
    return s


def shape_of(s: pws.Surrogate) -> str:
    leaves = "1 leaf" if s.n_leaves == 1 else f"{s.n_leaves:,} leaves"
    return f"{leaves}, degree {s.degree}" + ("" if s.report.met else ", outside its tolerance")
