"""The IWA Benchmark Simulation Model no. 1, in the edition of 2008."""

from functools import cache

from ..symbolic.model import Model
from ..symbolic.process.flowsheet import Flowsheet
from .asm1 import asm1


@cache
def bsm1() -> Model:
    """Return the benchmark BSM1 in open loop: five tanks and a ten-layer settler, 145 states.

    The tanks follow ``asm1``; the first two are anoxic and the last three aerated. A variable is
    named by its component and its place, as ``SNH_5`` for ammonium in tank 5. The streams are the
    influent ``in``, the internal recycle ``a``, the settler's feed ``f``, the effluent ``e``, the
    sludge return ``r`` and the waste sludge ``w``. Time is in days, and flows are in m³/d.

    Returns
    -------
    Model
        Its inputs are the oxygen transfer coefficients ``KLa_1`` to ``KLa_5`` and the flows
        ``Q_a``, ``Q_r`` and ``Q_w``. Its outputs are ``SNO_2``, ``SO_5`` and ``SNH_5``. The
        influent is constant, and is given by parameters such as ``Q_in`` and ``SNH_in``.

    References
    ----------
    Alex and others (2008), "Benchmark Simulation Model no. 1 (BSM1)", IWA Task Group on
    Benchmarking of Control Strategies.

    Takács, Patry and Nolasco (1991), "A dynamic model of the clarification-thickening process",
    Water Research 25.

    Examples
    --------
    >>> import symloop as sl
    >>> plant = sl.plants.bsm1()
    >>> len(plant.states), list(plant.outputs)
    (145, ['SNO_2', 'SO_5', 'SNH_5'])
    """
    organics = {"SI": 30, "SS": 69.5, "XI": 51.2, "XS": 202.32, "XBH": 28.17}
    nitrogen = {"SNH": 31.56, "SND": 6.95, "XND": 10.59}
    alkalinity = {"SALK": 7}

    works = Flowsheet(asm1(), name="bsm1")
    works.influent("in", flow=18446, concentrations=organics | nitrogen | alkalinity)
    works.tank("1", feeds=["in", "a", "r"], volume=1000, KLa=0)
    works.tank("2", feeds="1", volume=1000, KLa=0)
    works.tank("3", feeds="2", volume=1333, KLa=240)
    works.tank("4", feeds="3", volume=1333, KLa=240)
    works.tank("5", feeds="4", volume=1333, KLa=84)
    works.split("5", flows={"a": 55338}, rest="f")
    works.settler(
        "layer", feed="f", effluent="e", underflows={"r": 18446, "w": 385}, area=1500, height=4
    )

    pump_limits = {"Q_a": (0, 92230), "Q_r": (0, 36892), "Q_w": (0, 1844.6)}
    aerator_limits = {f"KLa_{tank}": (0, 360) for tank in range(1, 6)}
    return works.model(outputs=["SNO_2", "SO_5", "SNH_5"], bounds=pump_limits | aerator_limits)
