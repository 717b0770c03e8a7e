"""The shipped plants. Time is in days."""

from .chemostat import chemostat
from .coordinated import coordinated
from .nitrogen import nitrogen
from .oxygen import oxygen

__all__ = ["chemostat", "coordinated", "nitrogen", "oxygen"]
