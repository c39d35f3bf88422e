"""Which rows of a table are trees, and of which plot: totals, means, plots under other headers, visits."""

import re
from collections import Counter

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.tables.table import Table
from stemwalk_station.stand.words import spellings, starts_with

_MARKS = ("tree_id", "tag", "species", "status", "condition", "x", "lat", "azimuth")
_ID = re.compile(r"[^\W\d]{0,8}[-_ .#]?\d[\w.\-/]*")
_MOST_SUMMARY_ROWS = 30  # one after another
_FEWEST_SUMMED = 3
_FEWEST_SUMMED_UNMARKED = 5  # in a bare list of diameters, fewer may add up to the next by chance


def without_summaries(table: Table) -> Table:
    """Without the rows of totals and means, whether a label or only their figures give them away."""
    sizes = [name for name in ("dbh", "girth", "height") if table.has(name)]
    if not sizes or not len(table):
        return table
    values = np.column_stack([table.typed_numbers(name) for name in sizes])
    texts = {name: table.texts(name) for name in _MARKS if table.has(name)}
    labelled = np.zeros(len(table), bool)
    for name in texts.keys() & {"tree_id", "tag", "species"}:
        labels = {text for text in set(texts[name]) if not _ID.fullmatch(text) and _is_label(text)}
        labelled |= [text in labels for text in texts[name]]
    for name in texts.keys() & {"x", "lat", "azimuth", "tree_id"}:  # a tree may have any name
        labelled[labelled] = [
            not _ID.fullmatch(texts[name][row].lstrip("-")) for row in np.flatnonzero(labelled)
        ]
    filled = [_filled(name, cells) for name, cells in texts.items()]
    usual = [rows for rows in filled if rows[~labelled].sum() > (~labelled).sum() / 2]
    if usual:
        strangers = labelled | ~np.any(usual, axis=0)
        skipped = labelled | _summaries_among(table, strangers, labelled, values)
    else:
        skipped = labelled
        above = values[:-1][~labelled[:-1]]
        sums, means = _agreement(values[-1], above)
        is_summary = sums[0] or (means.sum() > 1 and np.ptp(above, axis=0).all())
        skipped[-1] |= len(above) >= _FEWEST_SUMMED_UNMARKED and is_summary
    if not skipped.any():
        return table
    table.warnings.append(
        f"{table.path.name}: passed over as totals or means: {table.where(np.flatnonzero(skipped))}."
    )
    return table.with_rows(np.flatnonzero(~skipped))


def with_plots(table: Table) -> Table:
    """With a plot column that tells every plot apart. A table of several visits is refused."""
    if not table.has("plot") and "plot" not in table.chosen:
        table = _with_other_plot_column(table)
    if table.has("cluster") and table.has("plot"):
        table = _with_compound_plots(table, "cluster", "plot")
    # Bearings are from each subplot's own centre.
    if table.has("subplot") and table.has("azimuth") and len(set(table.texts("subplot")) - {""}) > 1:
        names = [
            "-".join(filter(None, pair)) for pair in zip(*map(table.texts, ("plot", "subplot")), strict=True)
        ]
        table = table.with_cells("plot", names).using("subplot", "plot")
    if table.has("visit") and len(visits := set(table.texts("visit")) - {""}) > 1:
        ids = table.texts("tree_id" if table.has("tree_id") else "tag")
        seen = set(zip(table.texts("plot"), ids, table.texts("visit"), strict=True))
        trees = Counter((plot, name) for plot, name, visit in seen if visit)
        if sum(count > 1 for count in trees.values()) > len(trees) / 2:
            cause = (
                f"holds its trees at {len(visits)} visits, by its column '{table.columns['visit'].header}'"
            )
            cure = "Save each visit in a file of its own, or count every row with --column visit=none."
            raise InputError(table.path, cause, cure)
    return table.without("cluster", "subplot", "visit")


def _is_label(text: str) -> bool:
    return starts_with(text, "total") or starts_with(text, "statistic")


def _filled(name: str, cells: list[str]) -> np.ndarray:
    """In a column of numbers, words such as "Spread (cm)" name no tree."""
    if name in ("tree_id", "tag"):
        numbered = np.array([cell.isdigit() or bool(_ID.fullmatch(cell)) for cell in cells], bool)
        if numbered.mean() > 0.5:
            return numbered
    return np.array([bool(cell) for cell in cells], bool)


def _summaries_among(
    table: Table, strangers: np.ndarray, labelled: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Of the rows that lack what marks a tree in this table, those that are no tree."""
    found = np.zeros(len(table), bool)
    if not strangers.any():
        return found
    plots, names = table.texts("plot"), table.texts("tree_id" if table.has("tree_id") else "tag")
    unnamed = strangers & (np.array(names, object) == "") & np.isfinite(values).any(axis=1)
    by_mean = np.zeros(len(table), bool)
    start = end = 0  # the last run of trees
    for row in np.flatnonzero(strangers).tolist():
        if row and not strangers[row - 1]:
            start, end = row - 1, row
            while start and not strangers[start - 1] and plots[start - 1] in ("", plots[row - 1]):
                start -= 1
        if row - end > _MOST_SUMMARY_ROWS:
            continue
        is_last = len(table) - row <= _MOST_SUMMARY_ROWS and strangers[row:].all()
        ends_plot = is_last or strangers[row + 1] or plots[row + 1] not in ("", plots[max(end - 1, 0)])
        given = np.isfinite(values[row])
        for above in (values[start:end], *[values[~strangers]] * bool(is_last)):
            sums, means = _agreement(values[row], above)
            found[row] |= sums[0] or (given.any() and sums[given].all())
            by_mean[row] |= bool(ends_plot or names[row]) and given.any() and (sums | means)[given].all()
        found[row] |= bool(names[row]) and by_mean[row]
        found[row] |= bool(is_last and row > end and (found | labelled)[row - 1])
        if is_last and names[row] and given.any() and not (found[row] or labelled[row]):
            cause = "is no tree's number, and its row may be a figure of the stand"
            name = "tree_id" if table.has("tree_id") else "tag"
            raise table.bad_cell(row, name, cause, "Delete the row, or give the tree a number.")
    # Where other rows are bare too they are further stems, and one may equal the mean by chance.
    return found | (by_mean & (found | by_mean | labelled)[unnamed].all())


def _agreement(row: np.ndarray, above: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column, whether the row holds the sum of those above, and whether it holds a mean."""
    sums, means = np.zeros((2, len(row)), bool)
    for column, value in enumerate(row):
        known = above[:, column][np.isfinite(above[:, column])]
        if len(known) >= _FEWEST_SUMMED:
            rounding = 0.501 if value % 1 == 0 else 0.051
            usual = (known.mean(), np.sqrt(np.mean(known**2)))
            sums[column] = abs(value - known.sum()) < rounding
            means[column] = any(abs(value - mean) < rounding for mean in usual)
    return sums, means


def _with_other_plot_column(table: Table) -> Table:
    """A "Point" that trees share is a plot. So may be any column within which their numbers restart."""
    ids = table.texts("tree_id")
    counts = Counter(filter(None, ids))
    restarts = sum(count for count in counts.values() if count > 1) > len(table) / 2
    others = {table.columns[name].index: name for name in ("cluster", "subplot") if table.has(name)}
    for index in (*table.spare, *others):
        tried = table.reading("plot", index)
        names = tried.texts("plot")
        groups = Counter(filter(None, names))
        if table.is_headed(index, spellings("header", "maybe_plot")):
            if len(groups) < len(table) and (len(groups) == 1 or counts or len(groups) < 0.8 * len(table)):
                return tried.without(others.get(index, ""))
        elif restarts and len(groups) > 1 and len(set(zip(names, ids, strict=True))) == len(table):
            runs = 1 + sum(name != before for name, before in zip(names[1:], names, strict=False))
            if runs == len(groups) <= len(table) / 2:
                header = table.headers[index]
                cause = f"numbers its trees anew for each '{header}', so it may hold {len(groups)} plots"
                cure = f"If so, add --column plot={header!r}. If it is one plot, add --column plot=none."
                raise InputError(table.path, cause, cure)
    return table


def _with_compound_plots(table: Table, outer: str, inner: str) -> Table:
    """Plot 1 of one cluster or stand is not plot 1 of the next."""
    pairs = list(zip(table.texts(outer), table.texts(inner), strict=True))
    distinct = {pair for pair in pairs if all(pair)}
    if len({name for _, name in distinct}) == len(distinct):
        return table
    table.warnings.append(
        f"{table.path.name}: its plots' names repeat in each '{table.columns[outer].header}', so they are "
        f"named by both, as in {'-'.join(min(distinct)):.40}."
    )
    names, above = [], ""
    for group, name in pairs:
        above = group or above  # merged cells
        names.append(name and f"{above}-{name}")
    return table.with_cells(inner, names).using(outer, inner)
