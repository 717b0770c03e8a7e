"""The IWA Benchmark Simulation Model no. 1, in the edition of 2008."""

from functools import cache

from ..symbolic.model import Model
from ..symbolic.process.flowsheet import Flowsheet
from .asm1 import asm1


@cache
def bsm1() -> Model:
    """Return the open-loop plant: five tanks and a ten-layer settler, with 145 states."""
    organics = {"SI": 30, "SS": 69.5, "XI": 51.2, "XS": 202.32, "XBH": 28.17}
    nitrogen = {"SNH": 31.56, "SND": 6.95, "XND": 10.59}

    works = Flowsheet(asm1(), name="bsm1")
    works.influent("in", 18446, organics | nitrogen | {"SALK": 7})
    works.tank("1", ["in", "a", "r"], volume=1000, KLa=0)
    works.tank("2", "1", volume=1000, KLa=0)
    works.tank("3", "2", volume=1333, KLa=240)
    works.tank("4", "3", volume=1333, KLa=240)
    works.tank("5", "4", volume=1333, KLa=84)
    works.split("5", {"a": 55338}, rest="f")
    works.settler("layer", "f", "e", {"r": 18446, "w": 385}, area=1500, height=4)

    pumps = {"Q_a": (0, 92230), "Q_r": (0, 36892), "Q_w": (0, 1844.6)}
    aerators = {f"KLa_{tank}": (0, 360) for tank in range(1, 6)}
    return works.model(outputs=["SNO_2", "SO_5", "SNH_5"], bounds=pumps | aerators)
