import base64
import io
import os
import shutil

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from PIL import Image
from playwright.sync_api import sync_playwright

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


class Reader:
    """A report in the browser, which is judged by its pixels and its text, as a person would."""

    def __init__(self, page):
        self.page = page

    def text(self, selector):
        return self.page.inner_text(selector)

    def pixels(self, selector):
        """A canvas as it stands on a white page, in RGB from 0 to 1, with two pixels to each of the screen's."""
        self.page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
        data = self.page.eval_on_selector(selector, "(canvas) => canvas.toDataURL()")
        image = np.asarray(Image.open(io.BytesIO(base64.b64decode(data.partition(",")[2]))).convert("RGBA")) / 255
        return 1 - image[..., 3:] * (1 - image[..., :3])

    def places(self, selector, color, tolerance=0.04):
        """The (x, y) on a canvas, in the screen's pixels, at which it has `color`."""
        return np.argwhere((np.abs(self.pixels(selector) - to_rgb(color)) < tolerance).all(axis=2))[:, ::-1] / 2

    def find(self, selector, color, tolerance=0.04):
        places = self.places(selector, color, tolerance)
        assert len(places), f"{selector} shows no {color}"
        return places.mean(axis=0)

    def click(self, selector, place):
        self.page.click(selector, position={"x": float(place[0]), "y": float(place[1])})

    def choose(self, mode):
        self.page.click(f".choices span:text-is('{mode}')")

    def color_by(self, title):
        self.page.select_option("#color", label=title)

    def save_landmarks(self, folder):
        with self.page.expect_download() as download:
            self.page.click("#save")
        download.value.save_as(path := folder / download.value.suggested_filename)
        return path


@pytest.fixture(scope="module")
def browser():
    if (program := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        reason = "Chromium is not on PATH"
        pytest.fail(reason) if os.environ.get("DET_REQUIRE_SHARED") else pytest.skip(reason)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=FLAGS)


@pytest.fixture
def read(browser):
    """Opens a report offline. The test fails if the page asks for anything else, or writes to the console."""
    context, faults = browser.new_context(offline=True, viewport={"width": 1200, "height": 800}), []

    def opened(path):
        page = context.new_page()
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        own = (path.as_uri(), "data:", "blob:")
        page.on("request", lambda request: request.url.startswith(own) or faults.append(request.url))
        page.set_default_timeout(120_000)
        page.goto(path.as_uri())
        return Reader(page)

    yield opened
    context.close()
    assert faults == []
