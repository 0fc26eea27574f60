"""The manual's examples run and print what it shows, and its links lead somewhere."""

import doctest
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from jobs import sample_orders
from tests.conftest import ROOT

MANUAL = sorted((ROOT / "docs").rglob("*.md"))


@pytest.fixture
def checkout(tmp_path):
    """A folder with what the examples need of the repository."""
    for folder in ("data", "conf", "jobs"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    return tmp_path


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.S | re.M)


def shell(script, folder):
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "COLUMNS": "120"}
    done = subprocess.run(["bash", "-ec", script], cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_printed(shown, printed):
    """Each line that is shown was printed, in that order. A line of `…` marks where some are left out."""
    expected = [line.rstrip() for line in shown.splitlines() if line != "…"]
    assert expected
    remaining = (line.rstrip() for line in printed.splitlines())
    for line in expected:
        assert line in remaining, f"{line!r} is not in its place in:\n{printed}"


def follow(guide, folder):
    """Run a guide's `sh` blocks, and hold its `text` blocks to what they print."""
    assert_printed("".join(blocks(guide, "text")), shell("".join(blocks(guide, "sh")), folder))


@pytest.mark.parametrize("name", ["scan", "repair", "score", "report", "sql"])
def test_a_guide_shows_what_its_commands_print(name, checkout):
    follow(f"docs/guides/{name}.md", checkout)


def test_the_nightly_guide_finds_the_nights_fault_with_the_settings_that_it_shows(checkout):
    guide = "docs/guides/nightly.md"
    follow(guide, checkout)
    assert (checkout / "out/flagged.html").exists()
    flagged = pd.read_parquet(checkout / "out/flagged").query("source_shard.str.endswith('04-01.csv')")
    assert len(flagged) <= 3 and flagged.set_index("source_row").outlier_reason[20] == "price"
    (settings,) = blocks(guide, "toml")
    assert set(settings.splitlines()) <= set((ROOT / "conf/orders.toml").read_text().splitlines())


@pytest.mark.parametrize("page", ["docs/guides/python.md", "docs/how-it-works/paper.md"])
def test_the_python_examples_give_what_is_shown(page, checkout, monkeypatch):
    monkeypatch.chdir(checkout)
    examples = doctest.DocTestParser().get_doctest("\n".join(blocks(page, "pycon")), {}, page, page, 0)
    outcome = doctest.DocTestRunner().run(examples)
    assert outcome.attempted and not outcome.failed


def test_the_readme_shows_what_its_commands_print(checkout):
    transcripts = blocks("README.md", "console")
    assert transcripts
    for transcript in transcripts:
        command, shown = transcript.removeprefix("$ ").split("\n", 1)
        assert_printed(shown, shell(command, checkout))


def test_the_sample_of_orders_is_as_its_generator_makes_it(tmp_path):
    sample_orders.main(["--out", str(tmp_path / "orders.csv")], standalone_mode=False)
    assert (tmp_path / "orders.csv").read_bytes() == (ROOT / "data/orders.csv").read_bytes()


def links(page):
    """The file and the anchor, which may be empty, of each link within the repository."""
    found = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text())
    return [((page.parent / target).resolve() if target else page, anchor) for target, anchor in found]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_link_between_the_pages_leads_somewhere():
    for page in [*ROOT.glob("*.md"), ROOT / "data/README.md", *MANUAL]:
        for target, anchor in links(page):
            assert target.exists(), (page, target)
            assert not anchor or anchor in anchors(target), (page, target, anchor)


def test_the_index_lists_every_page():
    index = ROOT / "docs/README.md"
    listed = {target for target, _ in links(index)}
    assert {page.resolve() for page in MANUAL if page != index} <= listed


def test_every_page_that_the_code_names_exists():
    patterns = ["*.md", "pipeline/**/*.py", "jobs/**/*.py", "conf/*.*", "scripts/*"]
    for source in (path for pattern in patterns for path in ROOT.glob(pattern)):
        for page in re.findall(r"\bdocs/[\w/-]+\.md", source.read_text()):
            assert (ROOT / page).exists(), (source, page)
