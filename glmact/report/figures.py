"""Charts to matplotlib figures, in one style."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import BytesIO
from typing import TYPE_CHECKING, Any

from glmact.core.errors import SHARED_SETTINGS, silenced
from glmact.report.document import Chart
from glmact.report.text import visible

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Told apart by readers with any common colour blindness. Charts refer to them as "C0" to "C6".
COLOURS = ["#1f5f99", "#d1701a", "#2a8c6c", "#b0405f", "#7560a8", "#5aa7d6", "#6b7280"]
_PANEL = (5.2, 3.4)


@contextmanager
def _style() -> Iterator[None]:
    import matplotlib as mpl

    settings: Any = {
        "axes.prop_cycle": mpl.rcsetup.cycler(color=COLOURS),
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
        "axes.axisbelow": True,
        "axes.titlelocation": "left",
        "axes.titlesize": 10.5,
        "axes.titleweight": "bold",
        "axes.formatter.useoffset": False,
        "grid.color": "#e5e7eb",
        "font.size": 9.5,
        "legend.frameon": False,
        "legend.fontsize": 8.5,
        "svg.hashsalt": "glmact",
    }
    # matplotlib has one set of settings for all threads, so they take turns. Only ours are put
    # back: rc_context would also undo whatever another thread had changed in the meantime.
    with SHARED_SETTINGS, silenced(UserWarning):  # such as of a glyph that the font lacks
        before = {name: mpl.rcParams[name] for name in settings}
        try:
            mpl.rcParams.update(settings)
            yield
        finally:
            mpl.rcParams.update(before)


def _as_plain_text(ax: Any) -> None:
    """Keep a label from the user's data, such as "$5m to $10m", from being read as mathematics.

    Control characters go too, since they would leave an SVG file invalid.
    """
    from matplotlib.text import Text

    labels = [child for child in ax.get_children() if isinstance(child, Text)]
    labels += [ax.xaxis.label, ax.yaxis.label]
    if legend := ax.get_legend():
        labels += [*legend.get_texts(), legend.get_title()]
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "linear":
            texts = [label.get_text() for label in axis.get_ticklabels()]
            shown = [visible(text, keep_lines=True) for text in texts]
            if shown != texts:  # a formatter writes tick labels afresh at each drawing
                axis.set_ticks(axis.get_ticklocs(), shown)
            labels += axis.get_ticklabels()
    for label in labels:
        label.set(text=visible(label.get_text(), keep_lines=True), parse_math=False)


def _paint(chart: Chart, ax: Any) -> None:
    from matplotlib.collections import Collection
    from matplotlib.colors import to_rgba
    from matplotlib.lines import Line2D
    from matplotlib.text import Text

    others = set(ax.figure.axes)
    chart.draw(ax)
    # Lines and text look up "C0" only when shown, by which time our palette is no longer in force.
    for artist in ax.findobj(lambda item: isinstance(item, Line2D | Text)):
        for part in ("color", "markerfacecolor", "markeredgecolor"):
            colour = getattr(artist, f"get_{part}", str)()
            if isinstance(colour, str) and colour.startswith("C"):
                artist.set(**{part: to_rgba(colour)})
    for shapes in ax.findobj(Collection):
        if shapes.get_array() is None:  # not coloured by a colour map
            shapes.set(edgecolor=shapes.get_edgecolor(), facecolor=shapes.get_facecolor())
    ax.set_title(chart.title, loc="left")
    for axes in {ax, *set(ax.figure.axes) - others}:  # with any twin or colour bar
        _as_plain_text(axes)


def draw(charts: Sequence[Chart], ax: Any = None) -> "Figure":
    """Draw charts on a new pyplot figure, or the first of them on ``ax``."""
    import matplotlib.pyplot as plt

    with _style():
        if ax is not None:
            _paint(charts[0], ax)
            figure: Figure = ax.figure
            return figure
        across = min(len(charts), 2)
        down = -(-len(charts) // across)
        size = (_PANEL[0] * across, _PANEL[1] * down) if len(charts) > 1 else (7.5, 4.5)
        figure = plt.figure(figsize=size, layout="constrained")
        for at, chart in enumerate(charts):
            _paint(chart, figure.add_subplot(down, across, at + 1))
        return figure


def image(chart: Chart, kind: str) -> bytes:
    """Render one chart as ``"svg"`` or ``"png"``, without touching pyplot's state."""
    from matplotlib.figure import Figure

    with _style():
        size = (2 * _PANEL[0], 1.2 * _PANEL[1]) if chart.wide else _PANEL
        figure = Figure(figsize=size, layout="constrained")
        _paint(chart, figure.add_subplot())
        buffer = BytesIO()
        metadata = {"Date": None, "Creator": None} if kind == "svg" else {"Software": None}
        figure.savefig(buffer, format=kind, dpi=150 if kind == "svg" else 100, metadata=metadata)
    return buffer.getvalue()
