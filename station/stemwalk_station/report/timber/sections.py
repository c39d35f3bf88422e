"""The timber of a plot or a campaign: its stock table, its products, and what of it is modelled."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from markupsafe import Markup

from stemwalk_station.report import page
from stemwalk_station.report.page import Figure
from stemwalk_station.report.units import UNITS, Unit, Units, label_and_unit
from stemwalk_station.stand.protocol import Protocol
from stemwalk_station.stand.stock.plot_stock import Stock, StockRow, timber_figures, timber_reasons
from stemwalk_station.timber.log_rules import LOG_RULES
from stemwalk_station.timber.products import Product

ALL = "all"
_PRICE_UNITS = {"m3": "m\u00b3", "ft3": "ft\u00b3", "ccf": "100 ft\u00b3", "mbf": "MBF", "ton": "short ton"}


def plot_timber(stock: Stock) -> Iterator[Markup]:
    protocol, per_area = stock.inventory.protocol, stock.inventory.figures.stems_per_ha is not None
    units, reasons = units_of(protocol), timber_reasons(stock)
    tiles = [
        Figure(label, unit.text(value), unit.label, reasons.get(name, ""))
        for name, value in timber_figures(stock).items()
        for label, unit in [label_and_unit(name, units)]
        if value is not None or stock.why_no_figures
    ]
    if per_area:
        yield page.figures(tiles)
    if lacking := int(stock.is_lacking.sum()):
        text = f"The logs of {lacking} of the stems are not known, so there is no stock table."
        yield page.notice(text, lead="Incomplete.", warning=True)
    yield from timber_blocks([stock], stock.rows, protocol, per_area)


def units_of(protocol: Protocol) -> Units:
    """With values in the protocol's currency."""
    units = UNITS[protocol.units]
    label = f"{protocol.currency or '':.12}{units.value_density.label}"
    return replace(units, value_density=replace(units.value_density, label=label))


def timber_blocks(
    stocks: Sequence[Stock], rows: Sequence[StockRow], protocol: Protocol, per_area: bool
) -> Iterator[Markup]:
    yield page.paragraph(what_is_modelled(stocks), soft=True)
    if len(rows) > 1:
        yield _stock_table([row for row in rows if row.of.dbh_from_cm is None], protocol, per_area, False)
        if any(row.se for row in rows):
            yield page.paragraph("After \u00b1 is the standard error of sampling.", soft=True)
        yield page.details("By diameter class", _stock_table(rows, protocol, per_area, True))
    yield page.heading("Products")
    yield _products(protocol)


def what_is_modelled(stocks: Sequence[Stock]) -> str:
    sums = np.zeros(5)
    for stock in stocks:
        logs, trees = stock.trees.logs, stock.inventory.trees
        shares = (
            np.ones(len(logs.stem)),
            stock.trees.measured_share,
            np.isin(trees.height_source, ("measured", "drone"), invert=True)[logs.stem],
            np.isfinite(logs.sweep_cm_m),
            trees.defect_percent[logs.stem] > 0,
        )
        sums += np.array(shares, float) @ (stock.weight[logs.stem] * logs.volume_m3)
    if not sums[0]:
        return "There are no logs."
    measured, modelled_height, swept, unsound = sums[1:] / sums[0]
    rules = {product.log_rule for product in stocks[0].inventory.protocol.products} - {None}
    said = [
        f"Of the logs' volume, {measured:.0%} lies between measured sections; the rest is from a taper model."
        if measured
        else "Every log is modelled, from its tree's DBH and height by a taper model.",
        f"{modelled_height:.0%} is in trees whose height is modelled." * bool(modelled_height),
        "Bark is modelled.",
        "Board feet of different rules are summed as they are." * (len(rules) > 1),
        f"Sweep was seen in {swept:.0%}; the rest is taken as straight."
        if swept
        else "No sweep was seen, so stems are taken as straight.",
        "Volumes and values are net of the crew's defect, and gross for trees without one."
        if unsound
        else "Volumes and values are gross: rot, knots and breakage are not deducted.",
    ]
    return " ".join(filter(None, said))


def _stock_table(rows: Sequence[StockRow], protocol: Protocol, per_area: bool, by_class: bool) -> Markup:
    units = units_of(protocol)
    volume = units.volume_density if per_area else replace(units.volume, decimals=2)
    kinds: dict[str, tuple[str, Unit]] = {
        "logs": ("Logs", units.density if per_area else units.count),
        "volume_m3": ("Over bark", volume),
        "under_bark_m3": ("Under bark", volume),
        "board_feet": ("Board feet", replace(units.density, decimals=0) if per_area else units.count),
        "value": (
            "Value",
            units.value_density if per_area else Unit(protocol.currency or "", "", decimals=0),
        ),
    }
    kinds = {name: kind for name, kind in kinds.items() if np.isfinite(rows[-1].amounts[name])}
    has_species = any(row.of.species for row in rows)

    def line(row: StockRow) -> list[str]:
        product, species, from_cm = row.of
        cells = ["All" if product is None else protocol.products[product].name]
        cells += [ALL if species is None else species or "no species"] * has_species
        cells += [units.dbh_class(from_cm, protocol.dbh_class_cm)] * by_class
        for name, (_, unit) in kinds.items():
            se = row.se[name] if row.se else np.nan
            cells.append(
                unit.text(row.amounts[name]) + f" \u00b1\u202f{unit.text(se)}" * bool(np.isfinite(se))
            )
        return cells

    headers = ["Product", *["Species"] * has_species, *[f"DBH ({units.dbh.label})"] * by_class]
    headers += [f"{name} ({unit.label})" if unit.label else name for name, unit in kinds.values()]
    lines = map(line, _without_repeats(rows[:-1]))
    return page.table(headers, lines, total=line(rows[-1]), full_list="stock.csv")


def _without_repeats(rows: Iterable[StockRow]) -> Iterator[StockRow]:
    """A total of one line says nothing new."""
    last = None
    for row in rows:
        is_total = row.of.dbh_from_cm is None
        if not (last and is_total and last.of.product == row.of.product and _same(last, row)):
            yield row
        last = row


def _same(part: StockRow, total: StockRow) -> bool:
    return total.of.species in (None, part.of.species) and part.amounts["logs"] == total.amounts["logs"]


def _products(protocol: Protocol) -> Markup:
    units = UNITS[protocol.units]

    def line(product: Product) -> list[str]:
        lengths = ", ".join(f"{round(units.length.of(length_m), 2):g}" for length_m in product.lengths_m)
        limits = [
            f"top from {units.dbh.full(product.min_top_diameter_cm)} {product.bark} bark",
            product.max_butt_diameter_cm and f"butt to {units.dbh.full(product.max_butt_diameter_cm)}",
            product.min_dbh_cm and f"DBH from {units.dbh.full(product.min_dbh_cm)}",
            product.max_sweep_cm_m is not None and f"sweep to {product.max_sweep_cm_m:g} cm/m",
        ]
        per = _PRICE_UNITS.get(product.price_per, product.price_per)
        return [
            product.name,
            ", ".join(product.species) or ALL,
            f"{lengths} {units.length.label}"
            + f", trim {units.length.full(product.trim_m)}" * bool(product.trim_m),
            ", ".join(limit for limit in limits if isinstance(limit, str)),
            f"{product.price:.10g} {protocol.currency or '':.12} per {per}"
            + (f", {LOG_RULES[product.log_rule]}" if product.log_rule else ""),
        ]

    note = (
        f"Each stem is cut for the most value, above a stump of {units.length.full(protocol.stump_m)}. "
        "A log's volume is Huber's, from its middle diameter and its length without trim. See logs.csv."
    )
    table = page.table(["Product", "Species", "Lengths", "Limits", "Price"], map(line, protocol.products))
    return page.join([table, page.paragraph(note, soft=True)])
