"""The settings page, as an operator uses it."""

import json
from pathlib import Path

from lab.browser import Browser

SAVED = "in force, and saved"


class SettingsPage:
    def __init__(self, browser: Browser, box: str, token: str) -> None:
        """`box` is a host and a port."""
        self._browser = browser
        browser.open(f"http://{box}/settings")
        unlock(browser, token)
        browser.wait_for("document.querySelector('#log').innerText !== ''")

    @property
    def text(self) -> str:
        self._browser.wait_for("!document.querySelector('#editor').hidden")
        return str(self._browser.evaluate("document.querySelector('#text').value"))

    def edit(self, text: str) -> None:
        self._browser.fill("#text", text)

    def apply(self, text: str) -> None:
        self.edit(text)
        self._browser.click("#apply")

    def upload(self, bundle: Path) -> None:
        self._browser.wait_for("!document.querySelector('#updates').hidden")
        self._browser.choose_file("#bundle", bundle)
        self._browser.click("#install")

    def wait_for(self, selector: str, words: str) -> str:
        """Returns all that the element says, once that has these words."""
        text = f"document.querySelector({json.dumps(selector)}).innerText"
        self._browser.wait_for(f"{text}.includes({json.dumps(words)})")
        return self._browser.text(selector)


def unlock(browser: Browser, token: str) -> None:
    """Answers the page's question for the token."""
    browser.wait_for("document.querySelector('#token') !== null")
    browser.fill("#token", token)
    browser.click("dialog button")
