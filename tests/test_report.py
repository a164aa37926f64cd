"""`report.html` in a real browser."""

import os
import shutil
from pathlib import Path

import pandas as pd
import pytest
from drawing import rods
from PIL import Image as Pillow
from selenium import webdriver

from lightning_tracker.io.previews import write_overlay
from lightning_tracker.io.tables import write_nodes

FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --disable-component-update"
MARKUP = "<img src=x onerror=document.title=1> &amp; {{ 7 }} 神経"
GROUP = "</script><script>document.title=2</script><!--"


@pytest.fixture
def browser(tmp_path):
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    driver = shutil.which("chromedriver")
    if not program or not driver:
        pytest.skip("needs Chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    flags = [*FLAGS.split(), "--disable-background-networking", f"--user-data-dir={tmp_path / 'profile'}"]
    if is_root:
        flags.append("--no-sandbox")
    for flag in flags:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as running:
        running.set_window_size(1300, 900)
        yield running


def test_the_report_works_alone_sorts_pages_filters_and_keeps_names_text(cli, browser):
    names = [f"image {number}" for number in range(29)] + [MARKUP]
    for number, name in enumerate(names):
        provenance = {"version": "9.8.7", "model": "my <model>", "options": {"mode": "tree", "sensitivity": 0.25}}
        cell_lengths = [] if number == 20 else [5 + 7 * number]
        trace = rods(cell_lengths, confidence=0.1 if name == MARKUP else 0.9, **provenance)
        trace.save(f"traces/{name}.swc")
        write_nodes(trace, Path(f"traces/{name}.nodes.csv"))
    write_overlay(Path(f"traces/{MARKUP}.png"), Pillow.new("RGB", (300, 200), "red"))
    design = {"file": names, "group": ["control", GROUP] * 15, "well": [number % 6 for number in range(30)]}
    pd.DataFrame(design).to_csv("groups.csv")
    cli("measure", "traces", "--groups", "groups.csv", "--out", "out")
    Path("alone").mkdir()
    browser.get(Path(shutil.copy("out/report.html", "alone")).resolve().as_uri())

    def texts(selector):
        return browser.execute_script(
            "return [...document.querySelectorAll(arguments[0])].map(e => e.innerText)", selector
        )

    def click(section, label):
        button = browser.find_element("xpath", f"//*[@id='{section}']//button[text()='{label}']")
        browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", button)
        button.click()

    (methods,) = texts("#methods p")
    for part in ("9.8.7", "my <model>", "mode tree", "sensitivity 0.25", "replication was the well", GROUP):
        assert part in methods
    assert texts("#overlays figcaption > :first-child")[:2] == ["traces/image 20.swc", f"traces/{MARKUP}.swc"]
    assert browser.find_element("css selector", "#overlays a").get_attribute("href") == (
        Path(f"traces/{MARKUP}.png").resolve().as_uri()
    )
    widths = browser.execute_script(
        "return Promise.all([...document.images].map(i => i.decode().then(() => i.naturalWidth)))"
    )
    assert len(widths) == 24 + len(list(Path("out/plots").glob("*.svg"))) and min(widths) > 100 and 300 in widths

    lengths = f"#cells td:nth-child({texts('#cells th').index('length') + 1})"
    expected = [str(5 + 7 * number) for number in range(30) if number != 20]
    click("cells", "length")
    assert texts(lengths) == expected[:20]
    click("cells", "length")
    click("cells", "Next")
    assert texts(lengths) == expected[8::-1] and texts("#cells [role=status]") == ["21–29 of 29"]
    browser.find_element("css selector", "#cells input").send_keys("ONERROR")
    assert texts("#cells td:first-child") == [f"traces/{MARKUP}.swc"]
    assert GROUP in texts("#comparison td")

    assert browser.title == "Morphometry report" and browser.get_log("browser") == []
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
