"""The built-in models, one file a paper."""

from collections.abc import Callable

from .._model.model import Model
from .fasham import Fasham
from .hadley_forbes import HadleyForbes
from .npz import NPZ
from .rosenzweig_macarthur import RosenzweigMacArthur
from .sharada_yajnik import SharadaYajnik
from .steele_henderson import SteeleHenderson, SteeleHendersonPZ

__all__ = [
    "BY_NAME",
    "NPZ",
    "Fasham",
    "HadleyForbes",
    "RosenzweigMacArthur",
    "SharadaYajnik",
    "SteeleHenderson",
    "SteeleHendersonPZ",
]

BY_NAME: dict[str, Callable[[], Model]] = {
    "npz": NPZ,
    "sharada-yajnik": SharadaYajnik,
    "hadley-forbes": HadleyForbes,
    "steele-henderson": SteeleHenderson,
    "steele-henderson-forced": SteeleHenderson.seasonal,
    "steele-henderson-pz": SteeleHendersonPZ,
    "fasham": Fasham,
    "fasham-annual": Fasham.annual,
    "rosenzweig-macarthur": RosenzweigMacArthur,
}
