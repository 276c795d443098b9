"""How a fit shows itself, as text and in a notebook."""

import html

import pandas as pd


class Printed:
    """A description, the summary, and then the warnings."""

    warnings: tuple[str, ...]

    def summary(self, level: float = 0.95, *, robust: bool = False) -> pd.DataFrame:
        """Return a row for each free parameter and each derived quantity."""
        raise NotImplementedError

    def _description(self) -> list[str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format=_rounded, max_rows=60)
        return "\n".join([*self._description(), table, *(f"Warning: {x}" for x in self.warnings)])

    def _repr_html_(self) -> str:
        title, *lines = map(html.escape, self._description())
        table = self.summary().to_html(float_format=_rounded, max_rows=60)
        doubts = "".join(f"<p><b>Warning:</b> {html.escape(x)}</p>" for x in self.warnings)
        return f"<div><p><b>{title}</b><br>{'<br>'.join(lines)}</p>{table}{doubts}</div>"


def _rounded(x: float) -> str:
    return f"{x:.0f}" if 1000 <= abs(x) < 1e7 else f"{x:.4g}"
