"""The report as a reader meets it, in headless Chromium and Firefox."""

import base64
import io
import json
import os
import shutil

import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread

import daskrecon
from daskrecon.report.drawing import COLOURS
from tests.report.cubes import cell_of_times, fail, made_result, without_z

webdriver = pytest.importorskip("selenium.webdriver", reason="selenium is not installed")
BROWSERS = {
    "chromium": (("chromium", "chromium-browser", "google-chrome"), "chromedriver"),
    "firefox": (("firefox-esr", "firefox"), "geckodriver"),
}

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --remote-debugging-pipe --window-size=1250,1000"
)
MARKUP = '</script><img id="planted" src="x"><!-- {{ 7*7 }} &amp; "\''


class Page:
    def __init__(self, driver):
        self.driver = driver

    def find(self, selector):
        return self.driver.find_element("css selector", selector)

    def text(self, selector):
        return self.find(selector).text

    def count(self, selector):
        return self.driver.execute_script("return document.querySelectorAll(arguments[0]).length", selector)

    def choose(self, selector, label):
        options = self.find(selector).find_elements("tag name", "option")
        next(option for option in options if option.text == label).click()

    def slide_to(self, step):
        self.find("#depth").send_keys(webdriver.Keys.HOME, *[webdriver.Keys.ARROW_RIGHT] * step)

    def point(self, figure, right, down):
        """Move the pointer to these shares of a picture's width and height."""
        glass = self.find(f"{figure} .glass")
        self.driver.execute_script("arguments[0].scrollIntoView({block: 'center'})", glass)
        offsets = (right - 0.5) * glass.rect["width"], (down - 0.5) * glass.rect["height"]
        return webdriver.ActionChains(self.driver, 0).move_to_element_with_offset(glass, *map(round, offsets))

    def style(self, selector, name):
        script = "return getComputedStyle(document.querySelector(arguments[0]))[arguments[1]]"
        return self.driver.execute_script(script, selector, name)

    def colours(self, figure="#map"):
        address = self.find(f"{figure} image.field").get_dom_attribute("href")
        return imread(io.BytesIO(base64.b64decode(address.split(",")[1])))

    def check_map(self, field, limit=None, figure="#map"):
        """North is up, and the colours are those that Matplotlib gives the same values."""
        expected = COLOURS(0.5 + 0.5 * field.values[::-1] / (limit or np.abs(field.values).max()))
        np.testing.assert_allclose(self.colours(figure), expected, atol=0.03)


@pytest.fixture(scope="module", params=["chromium", pytest.param("firefox", marks=pytest.mark.long)])
def driver(request):
    names, driver_name = BROWSERS[request.param]
    browser, executable = next(filter(None, map(shutil.which, names)), None), shutil.which(driver_name)
    if not (browser and executable):
        pytest.skip(f"{request.param} or {driver_name} is not on PATH")
    if request.param == "firefox":
        options, start, service = webdriver.FirefoxOptions(), webdriver.Firefox, webdriver.FirefoxService
        flags = ["-headless", "--width=1250", "--height=1000"]
    else:
        options, start, service = webdriver.ChromeOptions(), webdriver.Chrome, webdriver.ChromeService
        flags = FLAGS.split() + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
        options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    options.binary_location = browser
    for flag in flags:
        options.add_argument(flag)
    with start(options, service(executable)) as started:
        started.implicitly_wait(20)
        yield started


@pytest.fixture
def show(driver, tmp_path):
    def show(result):
        daskrecon.write_report(result, tmp_path / "page.html")
        driver.get((tmp_path / "page.html").as_uri())
        page = Page(driver)
        page.find("#depth-value:not(:empty)")
        return page

    yield show
    # Errors of the script land here, and so does any fetch, which the page's policy forbids.
    assert driver.name == "firefox" or driver.get_log("browser") == []


def test_the_slider_and_the_choices_show_the_right_slice(show):
    result = made_result(["a", "b"])
    result.velocity[1] = result.velocity[1].roll(x=5, y=3).values
    page = show(result)
    assert page.text("#depth-value") == "2 Mm"
    page.check_map(result.velocity.sel(member="a", component="x", depth=2))

    page.slide_to(5)
    assert page.text("#status") == "At 6.5 Mm the x flow is not reliable: do not use it."
    assert "Noise 8.5 m s⁻¹" in page.text("#here")
    page.check_map(result.velocity.sel(member="a", component="x", depth=6.5))

    page.choose("#component", "y")
    page.choose("#member", "b")
    chosen = result.velocity.sel(member="b", component="y")
    assert page.text("#status") == "At 6.5 Mm the y flow is reliable."
    page.check_map(chosen.sel(depth=6.5))
    page.find("#one-scale").click()
    page.check_map(chosen.sel(depth=6.5), float(abs(chosen).max()))

    page.find("#members button").click()
    assert page.find("#member").get_property("value") == "0"


def test_the_cut_has_depth_downward(show):
    cut = show(made_result()).colours("#cut")
    redness = abs(cut[:, 17, None] - COLOURS(range(256))).sum(axis=2).argmin(axis=1)  # 7 Mm from the centre
    depth = np.linspace(-0.5, 10.25, len(cut))
    assert 1.4 < depth[redness.argmax()] < 2.5
    assert 5.4 < depth[redness.argmin()] < 7.8


def test_arrows_point_with_the_flow(show):
    result = made_result()
    result.velocity[0], result.velocity[1] = 30, 60
    page = show(result)
    shaft = page.find("#map .arrows").get_dom_attribute("d").split("l")[0]
    x0, y0, x1, y1 = map(float, shaft[1:].replace("L", " ").split())
    assert x1 > x0
    assert (y0 - y1) / (x1 - x0) == pytest.approx(2)
    page.find("#arrows").click()
    assert page.count("#map .arrows") == 0


def test_names_that_look_like_markup_stay_text(show, tmp_path):
    result = made_result([MARKUP, "broken"]).assign_coords(
        {"<i>": ("member", [MARKUP] * 2, {"units": "<u>"})}
    )
    fail(result, 1, MARKUP)
    result.velocity.attrs["units"] = "<img src=x>"
    result.attrs |= {MARKUP: MARKUP, "warnings": json.dumps([MARKUP]), "inputs": json.dumps({MARKUP: MARKUP})}
    result.encoding["source"] = "<h2>result.nc"
    page = show(result)
    assert page.count("#planted, u, td i, th i, img[src=x]") == 0
    assert page.driver.title == page.text("h1") == "<h2>result.nc"
    assert page.text("#member").strip() == MARKUP
    assert [page.text(part).count(MARKUP) for part in ("#warnings", "#members", "#provenance")] == [1, 4, 4]
    assert "<img src=x>" in page.text("#here")


def test_an_unrecovered_component_is_not_drawn(show):
    page = show(without_z(made_result()).assign_coords(cell_count=100))
    assert page.find("#cell img").get_property("naturalWidth") > 0
    page.choose("#component", "z")
    assert "not recovered" in page.text("#status")
    assert page.count("#map svg, #cut svg, #noise svg") == 0
    assert "Noise –" in page.text("#here")


def test_a_bare_cube_of_one_depth(show):
    page = show(made_result()[["velocity"]].sel(depth=2))
    assert "no reliability flag" in page.text("#status")
    assert not page.find("#resolution").is_displayed()


@pytest.mark.parametrize("method", ["optimal", "wiener", "regularised", "cutoff", "lstsq", "interpolate"])
def test_results_of_every_method(show, method):
    depths = np.linspace(0, 6, 13)
    kernels = daskrecon.gaussian_kernels([1.0, 2.0, 4.0], depths=depths)
    maps = daskrecon.synthetic_maps(daskrecon.synthetic_flow((24, 24), depths=depths), kernels)
    result = daskrecon.reconstruct(maps, kernels, method=method, depths=depths, realisations=2).compute()
    page = show(result)
    page.slide_to(4)
    page.check_map(result.velocity.sel(component="x", depth=2))
    assert page.count(".plot > svg") == 7
    assert page.count("path[d*=NaN], text[y*=NaN]") == 0
    assert ("Expected error" in page.text("#here")) == (method == "optimal")


def test_a_cell_from_travel_times_with_models(show):
    result = cell_of_times().copy(deep=True)
    result.peak_outflow[:], result.reversal_depth[:] = [338.2, 354.4, 369], np.nan
    page = show(result)
    assert "Peak outflow 354 m s⁻¹ 338 to 369 m s⁻¹" in page.text("#figures")
    assert "Reversal depth not bounded by the data" in page.text("#figures")
    assert page.find("#cell img").get_property("naturalWidth") > 0
    assert page.find("#resolution").is_displayed()
    worst = result.sel(channel=result.chi_square.idxmax())
    assert (
        page.text("#channels tbody tr") == f"{worst.channel.item()} {worst.sigma:.3g} {worst.chi_square:.3g}"
    )
    deep = result.sel(model="deep")
    assert f"deep {deep.model_chi_square:,.1f} {deep.model_degrees_of_freedom:,.0f} 0.0" in page.text(
        "#misfits"
    )

    assert page.find("#model").get_property("value") == "deep"
    page.choose("#model", "<u>shallow")
    page.slide_to(4)
    here = result.sel(component="x", depth=2, model="<u>shallow")
    limit = float(max(abs(here.velocity).max(), abs(here.model_velocity).max()))
    page.check_map(here.velocity, limit, "#beside-map")
    page.check_map(here.model_velocity, limit, "#model-map")
    assert page.count("u, path[d*=NaN]") == 0


def test_it_opens_where_the_flow_stands_out_and_names_the_wavenumber(show):
    result = made_result()
    result.error[0, :3] = 300
    result.kernel_wavenumber[2] = 0.25
    page = show(result)
    assert page.text("#depth-value") == "3 Mm"
    assert "integral" in page.text("#purity .legend")
    page.choose("#component", "z")
    assert page.text("#kernel .legend") == "true z flow at k = 0.25 rad Mm⁻¹"
    assert "response at k = 0.25" in page.text("#purity .legend")


def test_a_value_is_read_at_a_point_and_a_click_moves_the_cut(show):
    result = made_result()
    page = show(result)
    before = page.find("#map .cut-line").get_dom_attribute("d")
    page.point("#map", 17.5 / 25, 7.5 / 21).perform()
    value = result.velocity.sel(component="x", depth=2).isel(x=17, y=13).item()
    assert (
        page.text("#map .readout")
        == f"x flow {float(f'{value:.2g}'):g} m s⁻¹ at x = 7 Mm, y = 4.2 Mm, depth 2 Mm"
    )
    page.point("#map", 17.5 / 25, 7.5 / 21).click().perform()
    assert page.text("#cut .legend") == "y = 4.2 Mm"
    assert page.find("#map .cut-line").get_dom_attribute("d") != before
    page.find("#cut-place").send_keys(webdriver.Keys.HOME)
    assert page.text("#cut .legend") == "y = −14 Mm"
    page.point("#cut", 0.5, 0.98).perform()
    assert page.text("#cut .readout").endswith("x = 0 Mm, y = −14 Mm, depth 9 Mm")


def test_a_spike_at_the_surface_sets_neither_the_scale_of_the_cut_nor_the_arrow_key_nor_the_fwhm(show):
    result = made_result()
    result.velocity[0], result.velocity[1] = 75, 100
    result.velocity[0, 0], result.reliable[0, 0] = 2400, False
    result.kernel_peak_depth[:], result.kernel_fwhm[:] = 0, 0.5
    page = show(result)
    page.slide_to(3)
    np.testing.assert_allclose(page.colours("#cut")[100, 3], COLOURS(1.0), atol=0.03)
    assert "Its FWHM, if it peaks here –" in page.text("#here")
    page.find("#one-scale").click()
    assert page.text("#map .legend") in ("Longest arrow: 120 m s⁻¹", "Longest arrow: 130 m s⁻¹")


def test_every_member_has_its_figures_in_the_table_and_a_cell_shows_its_error(show):
    cell = cell_of_times().drop_dims("model")
    result = xr.concat([cell] * 14, "member").assign_coords(
        member=range(14), lag=("member", np.arange(14) / 2)
    )
    result.peak_outflow[:] = np.add.outer(np.arange(14), [290, 300, 310])
    result.reversal_depth[:], result.reversal_depth_limit[:] = np.nan, 6.5
    result.rms_error[:] = 68
    page = show(result)
    assert page.count("#member option") < 14
    last = page.find("#members tbody tr:last-child").get_property("textContent")
    assert "6.5313 m s⁻¹ (303 to 323 m s⁻¹)" in last
    assert "deeper than 6.5 Mm at 95%" in last
    assert "Expected error 68 m s⁻¹" in page.text("#here")


def test_print_keeps_keys_and_pairs_and_a_phone_can_read_the_panels(show, driver):
    if driver.name == "firefox":
        pytest.skip("only Chromium can emulate a printer and a phone")
    page = show(cell_of_times())
    try:
        driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
        assert page.style("#noise .legend i", "borderTopColor") == "rgb(0, 114, 178)"
        assert page.style(".pair", "breakInside") == "avoid"
        assert page.find("#beside-map").rect["y"] == page.find("#model-map").rect["y"]
        driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
        phone = {"width": 390, "height": 800, "deviceScaleFactor": 1, "mobile": True}
        driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
        driver.refresh()
        picture = page.find("#cell img")
        assert picture.rect["width"] > 0.7 * picture.get_property("naturalWidth") > 0
        assert page.find("#map svg text").rect["height"] >= 11
        assert driver.execute_script("return document.documentElement.scrollWidth") <= 390
    finally:
        driver.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
