"""The manual's code runs and prints what is shown, and its links and lists are whole."""

import re
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import bcell

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
FENCED = re.compile(r"^```.*?^```", re.DOTALL | re.MULTILINE)
#: A Python block, and the output that is shown directly below it, if any.
CELL = re.compile(BLOCK.pattern + r"\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
DECIMAL = re.compile(r"-?\d+\.(\d+)")

WALKTHROUGH = ROOT / "docs" / "walkthrough.md"
GLOSSARY = ROOT / "docs" / "glossary.md"
#: The glossary is for users of the library. The developers' page has the code's own vocabulary.
USER_PAGES = [page for page in PAGES if page.name not in ("glossary.md", "development.md")]
#: The anchor of each term of the glossary, and the words that count as a use of it.
TERMS = {
    "wall": r"walls?",
    "truncation": r"truncat(?:ion|es|ed)(?!\s+elliptical)",
    "normalising-constant-k": r"normalising\s+constant|normaliser",
    "ridge": r"ridge",
    "corner": r"corners?",
    "spike": r"spikes?",
    "rival-maximum": r"rivals?",
    "remote-maximum": r"remote",
    "cusp": r"cusps?",
    "unseen-response": r"unseen",
}


def anchors_of(page):
    titles = re.findall(r"^#+ (.*)", FENCED.sub("", page.read_text("utf-8")), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def same_word(shown, printed):
    """Compare two words of output. A decimal may round differently in its last place."""
    decimal = DECIMAL.fullmatch(shown)
    if decimal and DECIMAL.fullmatch(printed):
        last_place = 10.0 ** -len(decimal[1])
        return abs(float(shown) - float(printed)) < 1.5 * last_place
    return shown == printed


def same_output(shown, printed):
    """Compare output word by word, because the spacing of tables depends on pandas' version."""
    shown_words = shown.split()
    printed_words = printed.split()
    if len(shown_words) != len(printed_words):
        return False
    return all(map(same_word, shown_words, printed_words))


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page != WALKTHROUGH and BLOCK.search(page.read_text("utf-8"))],
    ids=lambda page: page.name,
)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    namespace = {"__name__": "page"}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), namespace)
    pyplot.close("all")
    assert len(namespace) > 2


def test_the_walkthrough_prints_what_it_shows(capsys):
    matplotlib.use("Agg")
    text = WALKTHROUGH.read_text("utf-8")
    cells = CELL.findall(text)
    assert sum(bool(shown) for _, shown in cells) == text.count("```text") > 0
    namespace = {"__name__": "page"}
    for code, shown in cells:
        exec(compile(code, WALKTHROUGH.name, "exec"), namespace)
        printed = capsys.readouterr().out
        assert same_output(shown, printed), f"The page shows\n{shown}\nbut prints\n{printed}"
    pyplot.close("all")


def test_output_may_differ_only_in_spacing_and_rounding():
    assert same_output("BCt  8  15626.7", "BCt 8 15626.8\n")
    assert not same_output("BCt 8 15626.7", "BCt 8 15626.9")
    assert not same_output("BCt 8 15626.7", "BCt 9 15626.7")
    assert not same_output("BCt 8 15626.7", "BCt 8")


@pytest.mark.parametrize("page", USER_PAGES, ids=lambda page: page.name)
def test_the_first_use_of_a_term_links_to_the_glossary(page):
    prose = FENCED.sub("", page.read_text("utf-8"))
    # Headings and code are not uses, and nor is the address of a link to another page.
    prose = re.sub(r"^#.*|`[^`]*`", "", prose, flags=re.MULTILINE)
    prose = re.sub(r"\]\((?![^)]*glossary\.md#)[^)]*\)", "]", prose)
    unlinked = []
    for anchor, words in TERMS.items():
        use = re.search(rf"\b(?:{words})\b", prose, re.IGNORECASE)
        link = re.search(rf"\[[^\]]*\]\((?:docs/)?glossary\.md#{anchor}\)", prose)
        if use and (link is None or link.start() > use.start()):
            unlinked.append(use[0])
    assert unlinked == []


def test_every_term_of_the_glossary_is_looked_for():
    assert anchors_of(GLOSSARY) == ["glossary", "notation", "the-picture", *TERMS]


def test_links_lead_somewhere():
    for page in PAGES:
        prose = BLOCK.sub("", page.read_text("utf-8"))
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                assert anchor in anchors_of(path), (page.name, target, anchor)


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    modules = [getattr(bcell, name) for name in bcell.__all__]
    names = bcell.__all__ + [name for module in modules for name in getattr(module, "__all__", [])]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", reference)] == []


def test_the_citation_has_this_version():
    assert f"\nversion: {bcell.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_developers_page_names_what_the_source_defines():
    page = ROOT / "docs" / "development.md"
    links = re.findall(r"\[`([\w.]+)`\]\((\.\./bcell/[^)]+)\)", page.read_text("utf-8"))
    names = [(name, path) for name, path in links if not name.endswith(".py")]
    assert len(names) > 40
    for name, path in names:
        source = (page.parent / path).read_text("utf-8")
        for part in name.split("."):
            assert re.search(rf"^ *(def|class) {part}\b", source, re.MULTILINE), (name, path)
