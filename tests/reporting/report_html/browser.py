"""Headless Chromium, with no network."""

import os
import shutil
from contextlib import contextmanager

import pytest
from selenium import webdriver

_FLAGS = "headless disable-gpu disable-quic no-first-run disable-background-networking"
_FLAGS += " disable-component-update disable-sync disable-dev-shm-usage window-size=1200,900"


@contextmanager
def chromium():
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in (*_FLAGS.split(), "host-resolver-rules=MAP * ~NOTFOUND"):
        options.add_argument(f"--{flag}")
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


def open_page(browser, path):
    """Opens a report, waits for its plots, and checks that it logged and fetched nothing."""
    browser.get(path.resolve().as_uri())
    browser.execute_async_script(
        """const done = arguments[0], plots = [...document.querySelectorAll('.plot')];
        const isDrawn = plot => plot.querySelector('.trace');
        const wait = () => plots.every(isDrawn) ? done() : setTimeout(wait, 20);
        wait();"""
    )
    assert browser.get_log("browser") == []
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
