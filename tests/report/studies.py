"""Settings of the studies in conftest.py, and ways to read what they wrote."""

import html
import re

import pandas as pd

SIGNALS = {"recipe": {"folds": 3, "training": {"rounds": 3, "steps": 40}}}
AWKWARD_SITES = ("<img src=x onerror=alert(1)> \"a\" & 'b'", "=SUM(1,2)|x", "_$x^$ 東京")
AWKWARD_LABEL = "<b>pd's*</b>"


def table(folder, name):
    return pd.read_csv(folder / "report" / f"{name}.csv", dtype={"channels": str})


def words(folder):
    """The page's text."""
    body = (folder / "report.html").read_text().partition("<body>")[2]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())


def contents(folder):
    return {
        path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }
