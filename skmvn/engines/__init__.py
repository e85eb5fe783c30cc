"""The probability engines and their registry."""

from skmvn._core.naming import publish as _publish
from skmvn._sampling.problem import Problem
from skmvn.engines._anmc import ANMC
from skmvn.engines._auto import Auto
from skmvn.engines._base import Engine, available_engines, register_engine
from skmvn.engines._conditioning import Conditioning
from skmvn.engines._dense import Dense
from skmvn.engines._ep import EP
from skmvn.engines._hierarchical import Hierarchical
from skmvn.engines._sparse import Sparse
from skmvn.engines._tlr import TLR
from skmvn.engines._vecchia import Vecchia

__all__ = [
    "ANMC",
    "EP",
    "TLR",
    "Auto",
    "Conditioning",
    "Dense",
    "Engine",
    "Hierarchical",
    "Problem",
    "Sparse",
    "Vecchia",
    "available_engines",
    "register_engine",
]
_publish(globals())

for _engine in (ANMC, EP, TLR, Auto, Conditioning, Dense, Hierarchical, Sparse, Vecchia):
    register_engine(_engine.__name__.lower(), _engine)
