"""Tell apart the plots that share one axes, by colour and by label."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D

from bayeskf.exceptions import ModelError
from bayeskf.plot.canvas import plain

_KEPT = "_bayeskf_layers"


@dataclass
class _Layer:
    """What one call drew."""

    artists: list[Any]
    name: str
    title: str
    ylabel: str
    by_factor: bool
    marked: bool = False


@contextmanager
def own_layer(axes: Axes, label: str | None, *, by_factor: bool = False) -> Iterator[None]:
    """Give what is drawn inside its own colour and name, if it has a label or is not alone.

    A plot ``by_factor`` keeps a colour for each of its factors.
    """
    if not isinstance(label, str | None):
        raise ModelError(f"label must be text, not {label!r}.")
    before = _drawn(axes)
    layers = [x for x in getattr(axes, _KEPT, []) if any(a in before for a in x.artists)]
    yield
    new = [x for x in _drawn(axes) if x not in before]
    name = plain(label or f"fit {len(layers) + 1}")
    layers.append(_Layer(new, name, axes.get_title(), axes.get_ylabel(), by_factor))
    setattr(axes, _KEPT, layers)
    if not label and len(layers) == 1:
        return
    for layer in layers:
        if not layer.marked:
            _mark(layer, [x for x in before if x not in layer.artists])
    # The last plot's words must not pass for those of all.
    if len({x.title for x in layers}) > 1:
        axes.set_title("\n".join(f"{x.name}: {x.title}" for x in layers), fontsize="small")
    if len({x.ylabel for x in layers}) > 1:
        axes.set_ylabel("\n".join(f"{x.name}: {x.ylabel}" for x in layers))
    if axes.get_legend() or len(layers) > 1:
        for legend in [x for x in axes.figure.legends if x.get_gid() == _KEPT]:
            legend.remove()
        axes.legend(fontsize="small")


def legend_below(axes: Axes) -> None:
    """Put the legend under the figure, until another plot joins these axes."""
    axes.figure.legend(loc="outside lower center", ncols=5, fontsize="small").set_gid(_KEPT)


def _drawn(axes: Axes) -> list[Any]:
    return [x for x in axes.get_children() if x in axes.lines or x in axes.collections]


def _mark(layer: _Layer, earlier: list[Any]) -> None:
    taken = {to_hex(x.get_color()) for x in earlier if isinstance(x, Line2D)}
    cycle = [to_hex(f"C{k}") for k in range(len(rcParams["axes.prop_cycle"]))]
    free = itertools.cycle([x for x in cycle if x not in taken] or cycle)
    colour = None
    for artist in layer.artists:
        text = artist.get_label()
        if not isinstance(artist, Line2D):  # a band, which follows its median
            artist.set(color=colour, label="")
        elif text and not text.startswith("_"):
            colour = next(free) if layer.by_factor or colour is None else colour
            artist.set(color=colour, label=layer.name + ("" if text == "median" else f": {text}"))
    layer.marked = True
