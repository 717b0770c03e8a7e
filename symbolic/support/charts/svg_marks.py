"""Curves as SVG paths, with no more points than can be seen."""

import numpy as np

from ...names import Array
from .chart import FILLED, MARKERS, Pen

# Those of matplotlib, which are Tableau's.
_COLOURS = (
    *("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd"),
    *("#8c564b", "#e377c2", "#7f7f7f", "#bcbd22", "#17becf"),
)
_DASHES = {"-": (), "--": (3.7, 1.6), "-.": (6.4, 1.6, 1, 1.6), ":": (1, 1.65)}  # in line widths
_GRAIN = 0.25  # points; finer than any screen shows
_FAR = 1e5  # points; viewers drop a path that goes much further


def mark(x: Array, y: Array, pen: Pen) -> str:
    """Return the path through these places, or of a marker at each. NaN leaves a gap."""
    is_finite = np.isfinite(x) & np.isfinite(y)
    places = np.clip(np.c_[x, y], -_FAR, _FAR)
    colour, opacity = _colour(pen.colour), f'opacity="{pen.opacity:g}"'
    if pen.style == FILLED:
        return f'<path d="{_line(places[is_finite])}" fill="{colour}" {opacity}/>'
    if pen.style in MARKERS:
        path, width = _markers(places[is_finite], pen)
        more = 'stroke-linecap="round"'
    else:
        is_near = (np.abs(places) < _FAR).all(axis=1)
        pieces = np.split(np.arange(len(places)), np.flatnonzero(np.diff(is_near)) + 1)
        path = "".join(_line(places[piece]) for piece in pieces if is_near[piece].any())
        goes_far = is_finite[:-1] & is_finite[1:] & ~(is_near[:-1] & is_near[1:])
        for i in np.flatnonzero(goes_far):
            path += _line(_near_part(np.c_[x[i : i + 2], y[i : i + 2]]))
        width = pen.size
        dashes = " ".join(f"{length * width:g}" for length in _DASHES[pen.style]) or "none"
        more = f'stroke-linejoin="round" stroke-dasharray="{dashes}"'
    stroke = f'stroke="{colour}" stroke-width="{width:g}"'
    return f'<path d="{path}" fill="none" {stroke} {more} {opacity}/>'


def sample(pen: Pen, left: float, middle: float, length: float) -> str:
    """Return what stands for a pen in a legend."""
    if pen.style in MARKERS:
        across, down = [0.5], [0.0]
    elif pen.style == FILLED:
        across, down = [0, 1, 1, 0], [-0.2, -0.2, 0.2, 0.2]
    else:
        across, down = [0, 1], [0, 0]
    return mark(left + length * np.array(across), middle + length * np.array(down), pen)


def _colour(name: str) -> str:
    if name.startswith("C"):
        return _COLOURS[int(name[1:]) % len(_COLOURS)]
    return "#" + 3 * f"{round(255 * float(name.replace('k', '0'))):02x}"


def _line(places: Array) -> str:
    if not len(places):
        return ""
    # Of points in a row that share a narrow column, the ends and the extremes draw the same line.
    column = np.floor(places[:, 0] / _GRAIN)
    firsts = np.flatnonzero(np.r_[True, column[1:] != column[:-1]])
    lasts = np.r_[firsts[1:], len(places)] - 1
    by_height = np.lexsort((places[:, 1], np.repeat(firsts, lasts - firsts + 1)))
    kept = places[np.unique(np.r_[firsts, lasts, by_height[firsts], by_height[lasts]])]
    return "M" + ("%.2f %.2f " * len(kept)) % tuple(kept.ravel().tolist())


@np.errstate(all="ignore")
def _near_part(ends: Array) -> Array:
    """Return the ends of what lies near of a straight line, by Liang and Barsky's method."""
    start, end = sorted(ends, key=lambda place: np.abs(place).max())  # for the least rounding
    shares = np.sort((np.array([[-_FAR], [_FAR]]) - start) / (end - start), axis=0)
    first, last = max(shares[0].max(), 0), min(shares[1].min(), 1)
    return start + np.outer([first, last], end - start) if first < last else np.empty((0, 2))


def _markers(places: Array, pen: Pen) -> tuple[str, float]:
    """Return the path of the markers, and the width of its stroke."""
    grain, r = max(pen.size / 4, _GRAIN) if pen.style == "." else _GRAIN, pen.size / 2
    _, distinct = np.unique(np.round(places / grain) @ [1, 1j], return_index=True)
    shapes = {
        ".": "h0",
        "x": f"m{-r} {-r}l{2 * r} {2 * r}m0 {-2 * r}l{-2 * r} {2 * r}",
        "o": f"m{-r} 0a{r} {r} 0 1 0 {2 * r} 0a{r} {r} 0 1 0 {-2 * r} 0",
    }
    path = "".join(f"M{x:.2f} {y:.2f}{shapes[pen.style]}" for x, y in places[distinct].tolist())
    return path, r + 1 if pen.style == "." else 1.0
