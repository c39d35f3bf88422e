"""What the manual names must exist: pages and their headings, files, commands, options and functions."""

import re
from pathlib import Path

import stemwalk_station

PROJECT = Path(__file__).resolve().parents[2]
FILES = [
    PROJECT / "README.md",
    *(p for f in ("docs", "deploy", "hardware") for p in (PROJECT / f).rglob("*")),
]
TEXTS = {path: path.read_text("utf-8") for path in FILES if path.is_file() and path.suffix != ".png"}
PAGES = {path: text for path, text in TEXTS.items() if path.suffix == ".md"}
# tests/test_public_surface.py holds this list to the real commands and functions.
SURFACE = (PROJECT / "tests/public_surface.txt").read_text().splitlines()


def prose(page):
    return re.sub(r"(?ms)^ *```.*?^ *```", "", PAGES[page])


def code_spans():
    return [(page.name, " ".join(span.split())) for page in PAGES for span in prose(page).split("`")[1::2]]


def links(page):
    for target in re.findall(r"\]\(([^)\s]+)\)", prose(page)):
        if "://" not in target:
            path, _, heading = target.partition("#")
            yield (page.parent / path).resolve() if path else page, heading


def headings(page):
    titles = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_every_link_leads_to_its_page_and_heading():
    broken = [
        (page.name, target.name, heading)
        for page in PAGES
        for target, heading in links(page)
        if not target.exists() or (heading and heading not in headings(target))
    ]
    assert broken == []


def test_the_readme_links_every_page():
    readme = PROJECT / "README.md"
    assert set(PAGES) - {target for target, _ in links(readme)} == {readme}


def test_named_source_files_exist():
    pattern = r"(?<![\w/.-])((?:tests|deploy|hardware|docs|\.ci)/[\w/.-]*\w|\w+/\w+\.py)"
    named = {(path.name, name) for path, text in TEXTS.items() for name in re.findall(pattern, text)}
    roots = PROJECT, PROJECT / "station/stemwalk_station"
    assert named and [item for item in named if not any((root / item[1]).exists() for root in roots)] == []


def test_commands_in_the_prose_and_in_the_installer_exist_with_their_options():
    mentions = [(name, span) for name, span in code_spans() if re.match(r"stemwalk(-pole)? |drone ", span)]
    for path in TEXTS.keys() - PAGES.keys():
        mentions += [
            (path.name, found)
            for found in re.findall(r"(?:'|: |/)(stemwalk(?:-pole)? [a-z][^'\"\n]*)", TEXTS[path])
        ]
    unknown = []
    for name, span in mentions:
        command = re.match(r"\S+( drone)?( [a-z][a-z-]*)?", re.sub("^drone", "stemwalk drone", span))[0]
        flags = re.findall(r"(?<![\w-])--?[a-z][a-z-]*", span)
        wanted = [command, *(f"{command} {flag}" for flag in flags if flag != "--help")]
        unknown += [(name, one) for one in wanted if one not in SURFACE]
    assert mentions and unknown == []


def test_options_named_alone_are_a_commands_or_belong_to_another_program_on_the_page():
    ours = {line.split()[-1] for line in SURFACE} | {"--help"}
    benchmarks = "".join(path.read_text("utf-8") for path in (PROJECT / "tests/bench").glob("*.py"))
    others = {
        page.name: benchmarks * ("tests/bench" in text)
        + "".join(re.findall(r"(?m)^(?:dask|openssl) .*", text))
        for page, text in PAGES.items()
    }
    alone = [(name, flag[0]) for name, span in code_spans() if (flag := re.match(r"--[a-z][a-z-]*", span))]
    assert (
        alone
        and [(name, flag) for name, flag in alone if flag not in ours and flag not in others[name]] == []
    )


def test_python_calls_in_the_prose_name_real_arguments():
    wanted = []
    for _, span in code_spans():
        if call := re.fullmatch(r"(stemwalk_(?:station|shared)\.\w+)\((.*)\)", span):
            wanted += [f"{call[1]} {name}" for name in re.findall(r"(?:^|, )([a-z_]+)", call[2])]
    assert wanted and set(wanted) - {line.partition(" (")[0] for line in SURFACE} == set()


def test_the_api_page_lists_every_function():
    listed = re.findall(r"(?m)^\| `(\w+)` \|", PAGES[PROJECT / "docs/python.md"])
    assert {*listed, "InputError", "StemwalkError"} == set(stemwalk_station.__all__)
