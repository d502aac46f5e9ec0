"""Gives each candidate of one lead the log odds that it is a beat."""

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.core.heart.appearance import describe
from neurobeat_streaming.core.heart.grid import Indices, Singles
from neurobeat_streaming.core.heart.network import load_network, run_network
from neurobeat_streaming.core.heart.resemblance import compare

FAINT_PENALTY = 14
NETWORKS = {name: load_network(name) for name in ("appearance", "resemblance")}


def score(signal: Singles, envelope: Singles, candidates: Indices, origin: int, memory: Floats) -> Singles:
    """A first network judges by appearance. A second one thinks again, knowing the lead's recent beats."""
    hidden, odds = run_network(describe(signal, envelope, candidates), *NETWORKS["appearance"])
    kept, features, faintness = compare(signal, envelope, candidates, origin, hidden, odds, memory)
    odds[kept] = run_network(features, *NETWORKS["resemblance"])[1] - FAINT_PENALTY * faintness
    return odds
