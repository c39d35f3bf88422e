"""Bytes into cells, and back."""

import io
import itertools
import zipfile
from pathlib import Path

import pytest
import xlsxwriter

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.decoding import decode_text
from stemwalk_station.formats.tables.csv_out import write_csv
from stemwalk_station.formats.tables.tree_table import read_tree_table

TABLES = [
    ("cp1252", "tree;species;dbh", "Mänty"),
    ("cp1252", "N° arbre;Essence;Diamètre", "Épicéa"),
    ("cp1252", "Árbol;Especie;DAP", "Piñón"),
    ("cp1252", "Träd;Trädslag;Diameter", "Björk"),
    ("gbk", "样木号,树种,胸径", "马尾松"),
    ("gbk", "tree,species,dbh", "云杉"),
    ("cp1251", "Номер;Порода;Диаметр", "Берёза"),
    ("cp1252", "Nr;Baumart;Höhe", "Götterbaum"),
    ("cp1252", "Árvore;Espécie;DAP", "Ipê"),
    ("gbk", "tree,species,dbh", "栲树"),
    ("cp1250", "tree;species;dbh", "Świerk"),
    ("cp1250", "Číslo;Dřevina;Tloušťka", "Jeřáb"),
    ("cp1251", "tree;species;dbh", "Сосна"),
    ("cp932", "tree,species,dbh", "スギ"),
    ("cp1250", "Nr;Gatunek;Pierśnica", "Dąb"),
    ("cp932", "番号,樹種,胸高直径", "スギ"),
    ("cp936", "编号,树种,胸径", "檵木"),
    ("cp949", "번호,수종,흉고직경", "소나무"),
    ("cp950", "樣木號,樹種,胸徑", "紅檜"),
    ("cp1254", "Ağaç;Tür;Çap", "Meşe"),
]


def texts(header, species):
    separator = ";" if ";" in header else ","
    rows = [separator.join([str(n), species, f"{20 + n}.5"]) for n in range(1, 41)]
    return ["\r\n".join([header, *rows[:count], ""]) for count in (1, 3, 40)]


@pytest.mark.parametrize(("page", "header", "species"), TABLES)
def test_unicode_and_code_pages_read_back_from_short_files(page, header, species):
    for text in texts(header, species):
        for encoding in (page, "utf-8", "utf-8-sig", "utf-16", "utf-16-le"):
            assert decode_text(Path("t.csv"), text.encode(encoding), []) == text, encoding


def test_valid_utf_8_is_never_taken_for_a_code_page():
    pieces = ["Ø", "°", "№", "m²", "🌲🌲", "±½", "胸径", "Ær", "д", "ő", "# coding: cp1252", "dbh"]
    for cells in itertools.product(pieces, repeat=3):
        text, notes = ";".join(cells) + "\n1;2;3\n", []
        assert (decode_text(Path("t.csv"), text.encode(), notes), notes) == (text, [])


def test_a_written_table_is_marked_for_excel_only_where_it_has_accents(tmp_path):
    write_csv(tmp_path / "t.csv", {"tree_id": [4], "dbh_cm": [20.0], "species": ["Mänty"]})
    assert (tmp_path / "t.csv").read_bytes().startswith(b"\xef\xbb\xbftree_id,")
    trees = read_tree_table(tmp_path / "t.csv").trees
    assert (trees.tree_id[0], trees.species[0]) == (4, "Mänty")
    write_csv(tmp_path / "t.csv", {"tree_id": [4], "species": ["pine"]})
    assert (tmp_path / "t.csv").read_bytes().startswith(b"tree_id,")


def test_an_open_document_sheet_is_read(tmp_path):
    cell = '<table:table-cell office:value-type="{}" {}><text:p>{}</text:p></table:table-cell>'
    rows = [cell.format("string", "", "dbh_cm"), cell.format("float", 'office:value="31.5"', "31,5")]
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    with zipfile.ZipFile(tmp_path / "t.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><office:body><office:spreadsheet><table:table table:name="A">'
            + "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
            + "</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    assert read_tree_table(tmp_path / "t.ods").trees.dbh_cm.tolist() == [31.5]


def saved(tmp_path, change):
    stored = io.BytesIO()
    with xlsxwriter.Workbook(stored) as book:
        sheet = book.add_worksheet()
        sheet.write_column("B3", ["dbh_cm", 20, 30])
        change(book, sheet)
    (tmp_path / "t.xlsx").write_bytes(stored.getvalue())
    return tmp_path / "t.xlsx"


def test_a_far_format_costs_nothing_and_a_far_value_is_refused(tmp_path):
    path = saved(
        tmp_path, lambda book, sheet: sheet.write_blank("XFD900000", "", book.add_format({"bold": 1}))
    )
    assert read_tree_table(path).trees.dbh_cm.tolist() == [20, 30]
    with pytest.raises(InputError, match="column XFD and row 900000"):
        read_tree_table(saved(tmp_path, lambda _, sheet: sheet.write("XFD900000", 1)))


def test_a_failed_formula_is_no_empty_cell(tmp_path):
    with pytest.raises(InputError, match=r"row 6, column 'dbh_cm': '#DIV/0!'"):
        read_tree_table(saved(tmp_path, lambda _, sheet: sheet.write_formula("B6", "=1/0", None, "#DIV/0!")))
