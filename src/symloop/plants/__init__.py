"""The shipped plants. Time is in days.

Each file gives the symbols, the rates, the balances and the values, in that order.
"""

from .asm1 import asm1
from .bsm1 import bsm1
from .chemostat import chemostat
from .coordinated import coordinated
from .nitrogen import nitrogen
from .oxygen import oxygen

__all__ = ["asm1", "bsm1", "chemostat", "coordinated", "nitrogen", "oxygen"]
