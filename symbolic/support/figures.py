"""Empty figures. Matplotlib is imported only when one is made."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WIDE, NARROW = 10, 7.5  # inches. The report's figures are all wide, so that they line up.


def new_figure(size: tuple[float, float], detached: bool) -> Figure:
    """Return an empty figure. A ``detached`` one is unknown to pyplot, so it opens no window."""
    if detached:
        from matplotlib.figure import Figure

        return Figure(size, layout="constrained")
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained")
