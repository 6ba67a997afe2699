"""Each kind of file that we write, and how to know one by its content, from any release."""

import json
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

from pcsg_jax.io.writing import FileKind

# By this metadata a later run knows a picture as its own.
STUDY_PLOT_MARK = {"Software": "pcsg-jax", "Title": "study"}
PLAN_PLOT_MARK = {"Software": "pcsg-jax", "Title": "plan"}
COALITIONS_PLOT_MARK = {"Software": "pcsg-jax", "Title": "coalitions"}
FIGURE_MARK = "pcsg-jax figure"

_HEAD_BYTES = 1 << 16
_UNMARKED_DOTS_PER_INCH = 130


def _starts_with(pattern: str) -> Callable[[Path], bool]:
    def matches(path: Path) -> bool:
        with path.open("rb") as file:
            return bool(re.match(pattern.encode(), file.read(_HEAD_BYTES)))

    return matches


def _table(description: str, header: str) -> FileKind:
    """A table that a user has added a column to, or saved from a spreadsheet, is theirs."""
    return FileKind(description, ".csv", _starts_with(rf"{header}\n"))


def _has_arrays(names: str, at_least: int = 0) -> Callable[[Path], bool]:
    def matches(path: Path) -> bool:
        with zipfile.ZipFile(path) as archive:
            found = archive.namelist()
        return len(found) >= at_least and all(re.fullmatch(rf"({names})\.npy", n) for n in found)

    return matches


def _has_keys(*keys: str) -> Callable[[Path], bool]:
    return lambda path: json.loads(path.read_bytes()).keys() >= set(keys)


def _is_plot(mark: dict[str, str], unmarked_inches: list[float]) -> Callable[[Path], bool]:
    """Releases before 0.3.0 left no mark, so theirs are known by their resolution and height."""

    def matches(path: Path) -> bool:
        from PIL import Image

        with Image.open(path, formats=["PNG"]) as image:
            facts, height = image.info, image.height
        return mark.items() <= facts.items() or (
            facts["Software"].startswith("Matplotlib")
            and round(facts["dpi"][1]) == _UNMARKED_DOTS_PER_INCH
            and any(abs(height - each * _UNMARKED_DOTS_PER_INCH) <= 1 for each in unmarked_inches)
        )

    return matches


def _is_figure(pattern: str) -> Callable[[Path], bool]:
    return lambda path: bool(re.search(pattern.encode(), path.read_bytes()))


def signed_latex(table: str) -> str:
    """With a checksum above it, since people edit their tables, and then those are theirs."""
    checksum = zlib.crc32(table.encode())
    return f"% A table of pcsg-jax ({checksum:08x}). It needs the package booktabs.\n{table}"


def _is_latex_table(path: Path) -> bool:
    text = path.read_text("utf-8")
    return text == signed_latex(text.partition("\n")[2])


_PAIRED = r"pairs,p_support_diff,p_support_diff_low,(.*_diff_high)"

MANIFEST_FILE = FileKind(
    "a study's manifest", ".json", _has_keys("format", "spec", "cells", "dtype")
)
INPUTS_FILE = FileKind(
    "a study's copy of its inputs",
    ".npz",
    _has_arrays("(library|logged)_(agents|starts|members)|presence|log_agents|matrix|columns", 2),
)
SUMMARY = _table(
    "a study's summary",
    r"method,(.*,)?replicates,scored,p_support,p_support_low,.*,non_finite,invalid_option"
    r"(,raised|,chains_disagree|,precision_limit|,path_edge|,diverged)*",
)
DIFFERENCES = _table("a study's differences", rf"method,versus,(.*,)?{_PAIRED}")
CELL_DIFFERENCES = _table("a study's cell differences", rf"method,(.*,)?axis,versus,{_PAIRED}")
STUDY_PLOT = FileKind(
    "a study's plot",
    ".png",
    _is_plot(STUDY_PLOT_MARK, [0.4 + rows * each for rows in range(1, 13) for each in (3, 3.3)]),
)
FIGURES = {
    suffix: FileKind("a figure of pcsg", suffix, _is_figure(pattern))
    for suffix, pattern in {
        ".pdf": rf"(?s)\A%PDF.*/Creator \({FIGURE_MARK}\)",
        ".svg": rf"(?s)\A<\?xml(?!.*inkscape:).*<dc:title>{FIGURE_MARK}</dc:title>",
        ".png": rf"(?s)\A.PNG.*tEXtSoftware\x00{FIGURE_MARK}",
    }.items()
}
LATEX_TABLE = FileKind("an unedited table of pcsg", ".tex", _is_latex_table)
REPORT = FileKind(
    "a page of pcsg report",
    ".html",
    _starts_with(r"""<!doctype html>\n(<.*>\n)+<meta .*img-src data:; .*>\n<title>Study: """),
)
REPLICATE = FileKind(
    "a replicate of pcsg replay", ".npz", _has_arrays("X|Y|theta|methods|estimates", 5)
)

PLAN_INDEX = FileKind("an index of pcsg plan", ".json", _has_keys("format", "study", "searches"))
PLAN_TABLE = _table(
    "a table of pcsg plan", r"method,(.*,)?threshold,threshold_low,threshold_high,fits,status"
)
PLAN_PLOT = FileKind("a plot of pcsg plan", ".png", _is_plot(PLAN_PLOT_MARK, []))

RARE_INDEX = FileKind("an index of pcsg rare", ".json", _has_keys("format", "spec", "wanted"))
RARE_TABLE = _table(
    "a table of pcsg rare",
    r"(.*,)?p_fail,p_fail_low,p_fail_high,relative_error,fits,plain_fits,status",
)
RARE_CASES = FileKind(
    "an archive of pcsg rare", ".npz", _has_arrays(r"index|\d+\.(starts|members|\d+\.\w+)", 2)
)

COALITIONS_TABLE = _table(
    "a table of pcsg learn", r"members,value,se,selected,episodes(,probability,low,high)?"
)
COALITIONS_DOCUMENT = FileKind(
    "a result of pcsg learn", ".json", _has_keys("coalitions", "structure", "candidates", "layout")
)
COALITIONS_PLOT = FileKind(
    "a plot of pcsg learn",
    ".png",
    _is_plot(COALITIONS_PLOT_MARK, [1.4, *(1.6 + 0.23 * rows for rows in range(1, 31))]),
)
