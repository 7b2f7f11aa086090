"""One description of an object, shown as text in a terminal and as a table in Jupyter."""

import html

from dgpfco_jax._base.types import Attrs

# Members of public classes that serve the package's other layers. The manual leaves them out.
INTERNAL_MEMBERS = frozenset(
    {
        "batched",
        "core",
        "describe",
        "domain",
        "fits",
        "layout",
        "parts",
        "recipe",
        "request",
        "rounding",
        "spread",
        "used",
        "z_labels",
    }
)


def quantities(attrs: Attrs) -> dict[str, str]:
    """The labels that are stated in some curves' `attrs`, as a repr shows them."""
    labels = {"spectrum": "spectrum", "redshift": "redshift", "x_label": "x", "y_label": "y"}
    return {name: str(attrs[key]) for key, name in labels.items() if attrs.get(key, name) != name}


def is_logarithmic(attrs: Attrs) -> bool:
    """Whether some curves are a log10, so that their differences are in dex."""
    return attrs.get("transform") in ("power", "log", "loglog")


class Described:
    """Gives a repr to a class that can describe itself."""

    def describe(self) -> tuple[str, dict[str, str]]:
        """A title, and facts by label."""
        raise NotImplementedError

    def __repr__(self) -> str:
        title, facts = self.describe()
        width = max(map(len, facts))
        return "\n".join([title, *(f"  {label:<{width}}  {fact}" for label, fact in facts.items())])

    def _repr_html_(self) -> str:
        title, facts = self.describe()
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        rows = (
            f"<tr>{cell('th', html.escape(k))}{cell('td', html.escape(v))}</tr>"
            for k, v in facts.items()
        )
        return f"<p><b>{html.escape(title)}</b></p><table>{''.join(rows)}</table>"
