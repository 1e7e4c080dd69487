"""A result's rows, for a terminal and for a notebook."""

from collections.abc import Mapping
from html import escape
from math import exp, inf, log


def table_as_text(rows: Mapping[str, str], width: int = 12) -> str:
    return "\n".join(f"{name:<{width}} {value}" for name, value in rows.items())


def text_as_html(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


def table_as_html(title: str, rows: Mapping[str, str]) -> str:
    left = 'style="text-align: left"'
    body = "".join(f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(x)}</td></tr>" for name, x in rows.items())
    return f"<table><caption>{escape(title)}</caption>{body}</table>"


def in_figures(logarithm: float) -> str:
    """A number from its logarithm, so that it cannot underflow."""
    if logarithm > -700 or logarithm == -inf:
        return f"{exp(logarithm):.4g}"
    exponent, fraction = divmod(logarithm / log(10), 1)
    return f"{10**fraction:.4g}e{exponent:.0f}"
