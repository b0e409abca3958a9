"""The report in headless Chromium."""

import json
import os
import shutil
from decimal import Decimal

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

import deeptail as dt
from deeptail.report import write_report
from tests.orchestrator.report.support import SHOWN, made_up, nulls, of_every_status

_FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1",
    "--window-size=1240,900",
)


class Browser:
    def __init__(self, driver):
        self.driver = driver

    def open(self, path):
        self.driver.get("about:blank")
        self._address = None
        self.complaints()
        self._address = path.as_uri()
        self.driver.get(self._address)

    def complaints(self):
        """Console messages, and requests for anything but the page, since the last call."""
        events = [json.loads(entry["message"])["message"] for entry in self.driver.get_log("performance")]
        urls = [event["params"]["request"]["url"] for event in events if event["method"] == "Network.requestWillBeSent"]
        requests = [url for url in urls if url != self._address and not url.startswith("data:")]
        return requests + [entry["message"] for entry in self.driver.get_log("browser")]

    def column(self, heading):
        """The cells of the rows that can be seen."""
        return self.driver.execute_script(
            """const heads = [...document.querySelectorAll("#results th")];
            const index = heads.findIndex((th) => th.textContent === arguments[0]);
            const rows = [...document.querySelectorAll("#results tbody tr")].filter((row) => row.offsetHeight);
            return rows.map((row) => row.cells[index].textContent);""",
            heading,
        )

    def sort(self, heading):
        self.driver.find_element(By.XPATH, f"//th/button[text()='{heading}']").click()

    def search(self, text):
        box = self.driver.find_element(By.ID, "search")
        box.send_keys(Keys.CONTROL, "a")
        box.send_keys(Keys.BACKSPACE, text)

    def badly_placed_text(self):
        """Text in a plot that covers other text, or is cut off."""
        return self.driver.execute_script(
            """return [...document.querySelectorAll(".plot svg")].flatMap((svg) => {
                const frame = svg.getBoundingClientRect();
                const texts = [...svg.querySelectorAll("text")].map((t) => [t.textContent, t.getBoundingClientRect()]);
                const across = (a, b) => a.left < b.right && b.left < a.right;
                const meet = (a, b) => a !== b && across(a, b) && a.top + 2 < b.bottom && b.top + 2 < a.bottom;
                const cut = (a) => a.left < frame.left || a.right > frame.right || a.top < frame.top - 2;
                return texts
                    .filter(([text, a]) => text && (cut(a) || texts.some(([other, b]) => other && meet(a, b))))
                    .map(([text]) => text);
            });"""
        )


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    chromium, chromedriver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and chromedriver):
        pytest.skip("chromium and chromedriver are not on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    for flag in (*_FLAGS, f"--user-data-dir={tmp_path_factory.mktemp('chromium')}"):
        options.add_argument(flag)
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # it refuses to start as root otherwise
    with webdriver.Chrome(options, webdriver.ChromeService(chromedriver)) as driver:
        yield Browser(driver)


def test_the_browser_notices_a_request_and_a_console_error(browser, tmp_path):
    (tmp_path / "faulty.html").write_text('<img src="absent.png"><script>nonsense()</script>')
    browser.open(tmp_path / "faulty.html")
    complaints = browser.complaints()
    assert (tmp_path / "absent.png").as_uri() in complaints
    assert any("nonsense" in complaint for complaint in complaints)


def test_each_scans_report_sorts_and_searches_with_no_error_and_no_request(browser, scanned):
    results = dt.open_results(scanned[0])
    browser.open(scanned[0] / "report.html")
    assert browser.badly_placed_text() == []
    names = browser.column("hypothesis")
    assert len(names) == results.sizes["hypothesis"]
    assert set(SHOWN) <= set(names)

    for descending in (False, True):
        browser.sort("p")
        values = list(map(Decimal, browser.column("p")))
        assert values == sorted(values, reverse=descending)
    assert values[0] > values[-1]
    browser.sort("hypothesis")
    plain = [name for name in browser.column("hypothesis") if name not in SHOWN]
    assert plain == sorted(set(names) - set(SHOWN))

    browser.search(plain[-1].lower())
    assert browser.column("hypothesis") == [plain[-1]]
    browser.search("<script>")
    assert "<script>alert(1)</script>" in browser.column("hypothesis")
    browser.search("")
    assert len(browser.column("hypothesis")) == len(names)
    # An alert would have made the driver raise.
    assert browser.complaints() == []


def test_sorting_follows_values_that_text_and_floats_would_misplace(browser, tmp_path):
    results = made_up(
        [-400, -2000, -9.5, -1999.5, 0, -0.5],
        status=["ok", "ok", "ok", "ok", "skipped", "ok"],
        chromosome=["10", "2", "X", "2", "1", "1"],
        start=[5, 1000, 5, 200, 30, 4],
        draws=[1000, 900, 20_000, 3, 0, 100_000],
    )
    write_report(results, tmp_path / "report.html")
    browser.open(tmp_path / "report.html")
    browser.sort("position")
    assert browser.column("hypothesis") == ["G5", "G4", "G3", "G1", "G0", "G2"]
    browser.sort("draws")
    assert browser.column("draws") == ["0", "3", "900", "1,000", "20,000", "100,000"]
    browser.sort("p")
    assert browser.column("p") == ["1e-2000", "3.16e-2000", "1e-400", "3.16e-10", "0.316", ""]
    browser.sort("p")
    assert browser.column("p") == ["0.316", "3.16e-10", "1e-400", "3.16e-2000", "1e-2000", ""]


def test_search_finds_rows_by_status_and_by_several_words(browser, tmp_path):
    write_report(of_every_status(), tmp_path / "report.html")
    browser.open(tmp_path / "report.html")
    assert browser.badly_placed_text() == []
    browser.search("unreliable")
    assert browser.column("status") == ["unreliable"] * 40
    assert browser.driver.find_element(By.ID, "matches").text.startswith("40 of 1,")
    browser.search("g41 unsettled")
    assert browser.column("hypothesis") == ["G41"]
    assert browser.complaints() == []


@pytest.mark.parametrize(("scan", "smallest"), [("genes", -1), ("compare", -60), ("gsea", -2000), ("mapping", -1e6)])
def test_plots_stay_legible_and_the_page_fits_a_narrow_window(browser, tmp_path, scan, smallest):
    log10_p = nulls(50)
    log10_p[:20] = [smallest * 0.8**rank for rank in range(20)]
    names = [f"REACTOME_A_RATHER_LONG_NAME_OF_A_PATHWAY_OR_OF_SOMETHING_ELSE_{i}" for i in range(50)]
    write_report(made_up(log10_p, scan, hypothesis=names), tmp_path / "report.html")
    browser.open(tmp_path / "report.html")
    assert browser.badly_placed_text() == []
    browser.driver.set_window_size(500, 900)
    try:
        assert browser.driver.execute_script("return document.documentElement.scrollWidth <= innerWidth")
    finally:
        browser.driver.set_window_size(1240, 900)
    assert browser.complaints() == []
