"""The README and the manual: their code runs, and their links lead somewhere."""

import doctest
import re
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

import lowrank_perron as lrp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^( *)(`{3,})([^\n`]*)\n(.*?)^\1\2 *$", re.MULTILINE | re.DOTALL)


def python_blocks(page):
    """Yield the number of lines before each block, and its code."""
    text = page.read_text(encoding="utf-8")
    for match in FENCE.finditer(text):
        if match[3].strip() in ("python", "pycon"):
            code = re.sub(f"(?m)^{match[1]}", "", match[4])
            yield text.count("\n", 0, match.start(4)), code


def run_page(page):
    """Run the blocks in order, in one namespace, and return that."""
    namespace = {"__name__": "__main__"}
    for offset, code in python_blocks(page):
        if re.search(r"(?m)^>>>", code):
            test = doctest.DocTestParser().get_doctest(
                code, namespace, page.name, str(page), offset
            )
            flags, report = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE, []
            runner = doctest.DocTestRunner(verbose=False, optionflags=flags)
            outcome = runner.run(test, out=report.append, clear_globs=False)
            assert not outcome.failed, "".join(report)
            namespace.update(test.globs)
        else:  # the padding makes a traceback point at the page's own line
            exec(compile("\n" * offset + code, str(page), "exec"), namespace)
    return namespace


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """Return the anchors that GitHub gives to the page's headings."""
    headings = re.findall(r"(?m)^#+ +(.+?) *$", prose(page))
    return {re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings}


def broken_links(page):
    text, broken = re.sub(r"`[^`]*`", "code", prose(page)), []
    for link in re.findall(r'(?:\]\(|src="|^\[[^\]^]+\]: +)([^)"\s]+)', text, re.M):
        url = urlsplit(link)
        if url.scheme:
            continue
        target = page.parent / unquote(url.path) if url.path else page
        has_anchor = url.fragment and target.suffix == ".md"
        if not target.exists() or (has_anchor and url.fragment not in anchors(target)):
            broken.append(link)
    return broken


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(python_blocks(page))], ids=lambda p: p.name
)
def test_code_runs(page, tmp_path, monkeypatch):
    plt = pytest.importorskip("matplotlib.pyplot")
    plt.switch_backend("Agg")
    monkeypatch.setattr(plt, "show", lambda: None)
    monkeypatch.chdir(tmp_path)
    try:
        assert run_page(page).keys() - {"__name__", "__builtins__"}
    finally:
        plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_resolve(page):
    assert broken_links(page) == []


def test_faults_in_a_page_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `good` title\n[a](#a-good-title) [b](#bad) [`c`](gone.md) `f[0](x)`\n"
        "```python\nx = 1\n```\n- item\n  ```python\n  >>> x + 1\n  3\n  ```\n"
    )
    assert broken_links(page) == ["#bad", "gone.md"]
    with pytest.raises(AssertionError, match=r"Got:\s+2"):
        run_page(page)


def test_api_page_lists_every_public_name():
    listed = re.findall(
        r"(?m)^\| `(?!lowrank_perron)([\w.]+)", prose(ROOT / "docs/api.md")
    )
    public = {f"baselines.{name}" for name in lrp.baselines.__all__}
    for module in lrp, lrp.estimator, lrp.gallery, lrp.plot:
        public.update(module.__all__)
    assert set(listed) == public - {"baselines", "gallery"}
