import math
import os
import shutil
from xml.etree import ElementTree

import pandas as pd
import pytest
from helpers import index, study

import omnisa

NASTY = "=<script>alert(1)</script> $\\frac$ {{7*7}} " + "long" * 20


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A report with every section that Sobol' indices can have, and awkward text in it."""
    out = tmp_path_factory.mktemp("report")
    outputs = [{"name": "kappa", "label": NASTY}, {"name": "size_r", "times": [0, 1, 5]}]
    given = {"title": NASTY, "model": "fixed_omnivory", "outputs": outputs}
    given |= {"parameters": {"omega": {"range": [0, 0.8], "type": NASTY}}}
    given |= {"method": {"samples": 512, "second_order": True}}
    omnisa.run(given, out=out)
    return out


@pytest.mark.slow
def test_the_page_in_a_browser(folder):
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if not chromium and not os.environ.get("OMNISA_REQUIRE_BROWSER"):
        pytest.skip("Chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        page, events = playwright.chromium.launch(executable_path=chromium).new_page(), []
        for name in ("console", "pageerror", "dialog"):
            page.on(name, lambda event: events.append(event))
        page.on("request", lambda r: r.url.startswith("data:") or events.append(r.url))
        page.goto(url := (folder / "report.html").as_uri())
        assert page.inner_text("h1") == NASTY
        assert "ω (share of the omnivore" in page.inner_text("#answer")
        assert (
            page.evaluate("[...document.images].filter(i => i.naturalWidth > 0).length")
            == len(list(folder.glob("figures/*.svg")))
            > 10
        )
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        for width in (320, 800, 1400):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        table = page.locator("#indices table").last
        for falling in (True, False):
            table.get_by_role("button", name="S1").click()
            values = table.locator("td:nth-child(3)").evaluate_all(
                "c => c.map(x => +x.dataset.order)"
            )
            assert values == sorted(values, reverse=falling)
        assert events == [url]


def test_users_text_stays_text_in_tables_and_figures(folder):
    assert pd.read_csv(folder / "summary.csv")["output"][0] == f"'{NASTY}"
    assert f"'{NASTY}" in list(pd.read_csv(folder / "by_type.csv")["group"])
    texts = "".join(ElementTree.parse(next(folder.glob("figures/undefined*"))).getroot().itertext())
    assert "=<script>" in texts


@pytest.mark.slow
@pytest.mark.parametrize("method", ["morris", "efast", "shapley", "sobol2002"])
def test_every_method_gets_the_report(method, tmp_path):
    omnisa.run(
        {"model": "sbpred3", "outputs": ["shannon"], "method": method}, samples=256, out=tmp_path
    )
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "b₁" in page and "seed 0" in page and (tmp_path / "by_level.csv").exists()
    assert ("per whole range" in page) == (method == "morris")


def test_the_answer_is_computed_from_the_results():
    result = omnisa.run(study(lambda x1, x2, x3: x1 * x2 + 0.5 * x2), samples=4096)
    assert "x2 matters most" in repr(result) and "x3 can be fixed" in repr(result)
    assert f"Interactions make {result.summary['interaction'][0]:.0%} of the" in repr(result)
    assert "<table>" in result._repr_html_() and "<img" in result._repr_html_()
    assert [label.get_text() for label in result.plot().axes[0].get_yticklabels()] == [
        "x2",
        "x1",
        "° x3",
    ]


def test_the_answer_gives_the_outputs_values_and_the_gap_to_a_reference(tmp_path):
    (tmp_path / "old.csv").write_text("output,parameter,ST\ny,x1,0.4\ny,x2,0.1\n")
    both = study(
        lambda x1, x2, x3: {"y": 1000 + x1, "high": 1.0 * (x2 > math.pi / 2)},
        reference=tmp_path / "old.csv",
    )
    result = omnisa.run(both, samples=1024)
    said = result._repr_html_()
    assert "In 90% of the runs, y is 997.2 to 1003; its median is 1000." in said
    assert "high is 1 in 25% of the runs" in said
    ours = index(result, "ST", "y")["x1"]
    assert f"differs most for x1: it is 0.400 there, and {ours:.3f} here" in said
