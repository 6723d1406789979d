"""Where a figure is drawn: on a user's axes, or else on a new figure that is fit for a paper."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from transitjax.errors import InputError
from transitjax.report.style import PaperFigure


class Canvas:
    """Use it inside `styled()`. A user's figure gets nothing outside the axes that were given."""

    def __init__(self, given: Axes | Sequence[Axes] | None) -> None:
        self._is_ours = given is None
        self._axes: list[Axes] = [] if given is None else list(np.ravel(np.array(given, object)))
        if not self._is_ours and not (self._axes and all(isinstance(each, Axes) for each in self._axes)):
            raise InputError(f"ax is {given!r:.60}; give Matplotlib's axes, as subplots returns them")

    @property
    def figure(self) -> Figure:
        figure = self._axes[0].get_figure(root=True)
        assert figure is not None
        return figure

    def one_chart(self, inches_high: float) -> Axes:
        return self._laid_out(1, 1, (6.4, inches_high))[0]

    def panels(self, count: int) -> list[Axes]:
        columns = min(count, 2)
        return self._laid_out(count, columns, (5 * columns, 3.3 * -(-count // columns) + 0.4))

    def _laid_out(self, count: int, columns: int, inches: tuple[float, float]) -> list[Axes]:
        if self._is_ours:
            figure = PaperFigure(inches, layout="constrained")
            self._axes = [figure.add_subplot(-(-count // columns), columns, i + 1) for i in range(count)]
        elif len(self._axes) != count:
            wanted = "one" if count == 1 else f"{count}, one for each controller"
            raise InputError(f"ax has {len(self._axes)} axes; this figure needs {wanted}")
        return self._axes

    def add_legend(self, title: str | None = None) -> None:
        keys, labels = self._axes[0].get_legend_handles_labels()
        if labels and self._is_ours:
            columns = min(4, max(1, 80 // (max(map(len, labels)) + 6)))
            self.figure.legend(keys, labels, loc="outside lower center", ncols=columns, title=title)
        elif labels:
            self._axes[0].legend(keys, labels, title=title)

    def add_caption(self, text: str) -> None:
        if self._is_ours:
            self.figure.supxlabel(text, fontsize=9)
