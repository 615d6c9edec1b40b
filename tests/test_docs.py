"""The manual's code runs, its fits mix, and its links lead somewhere."""

import logging
import re

import numpy as np
import pytest
from chains import ROOT
from oracles import effective_size

from pymc_corrmh import correlations

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PARTLY_BY_NUTS = ("varying.md", "related.md")
FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)


def code_of(page):
    return [
        code for language, code in FENCE.findall(page.read_text("utf8")) if language == "python"
    ]


def prose_of(page):
    return FENCE.sub("", page.read_text("utf8"))


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)$", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def assert_mixed(idata):
    for name in {"R", "L", "cov_corr", "Subject_corr"} & {*idata.posterior.data_vars}:
        pairs = correlations(idata, name)
        free = pairs.sel(pair=~pairs.known) if "known" in pairs.coords else pairs
        assert effective_size(free.values.reshape(*free.shape[:2], -1)).min() > 400
    assert np.mean(idata.sample_stats["diverging"].values) < 0.005


def assert_the_network_is_recovered(idata, people):
    controls = people[people["impaired"] == 0].drop(columns="impaired").corr().to_numpy()
    means = correlations(idata, "R").values.mean(axis=(0, 1))
    assert np.sqrt(np.mean((means - controls[np.triu_indices(60, 1)]) ** 2)) < 0.13
    assert means.max() > 0.75
    for name in ("centre", "spread", "z", "sd"):
        draws = idata.posterior[name].values
        assert effective_size(draws.reshape(*draws.shape[:2], -1)).min() > 200


@pytest.mark.compiled
@pytest.mark.parametrize(
    "page",
    [pytest.param(x, marks=[pytest.mark.slow] * (x != PAGES[0])) for x in filter(code_of, PAGES)],
    ids=lambda page: page.name,
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch, caplog):
    if page.name == "bambi.md":
        pytest.importorskip("bambi", reason="Bambi needs Python 3.12")
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.INFO, "pymc.corrmh")
    names = {}
    for code in code_of(page):
        caplog.clear()
        exec(compile(code, page.name, "exec"), names)
        if "idata =" in code:
            assert_mixed(names["idata"])
        if "pymc_corrmh.sample(" in code and page.name not in PARTLY_BY_NUTS:
            assert "in a loop of its own" in caplog.text
        assert not [record.message for record in caplog.records if record.levelname == "ERROR"]
    if page.name == "varying.md":
        assert_the_network_is_recovered(names["idata"], names["people"])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose_of(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors_of(target), f"{file}#{anchor}"


def test_the_layout_names_every_folder_and_only_files_that_exist():
    text, package = prose_of(ROOT / "docs" / "layout.md"), ROOT / "pymc_corrmh"
    for marker in package.glob("*/**/__init__.py"):
        assert f"`{marker.parent.name}/`" in text
    for file in re.findall(r"`([\w/]+/\w+\.py)`", text):
        assert "NAME" in file or (package / file).exists() or (ROOT / file).exists(), file
