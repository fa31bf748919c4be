"""The built-in models, one file a paper."""

from collections.abc import Callable

from .._model.model import Model
from .empower import Empower
from .fasham import Fasham
from .hadley_forbes import HadleyForbes
from .npz import NPZ
from .rosenzweig_macarthur import RosenzweigMacArthur
from .sharada_yajnik import SharadaYajnik
from .size_spectrum import SizeSpectrum
from .steele_henderson import SteeleHenderson, SteeleHendersonPZ
from .water_column import WaterColumn

__all__ = [
    "BY_NAME",
    "NPZ",
    "Empower",
    "Fasham",
    "HadleyForbes",
    "RosenzweigMacArthur",
    "SharadaYajnik",
    "SizeSpectrum",
    "SteeleHenderson",
    "SteeleHendersonPZ",
    "WaterColumn",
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
    "empower": Empower,
    "size-spectrum": SizeSpectrum,
    "water-column": WaterColumn,
}
