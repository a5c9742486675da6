"""The report as a reader meets it, in headless Chromium and Firefox."""

import base64
import io
import json
import os
import re
import shutil

import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread

import daskrecon
from daskrecon.cli.main import main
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

    def tap(self, figure, right, down):
        glass = self.find(f"{figure} .glass")
        script = "arguments[0].scrollIntoView({block: 'center'}); return arguments[0].getBoundingClientRect()"
        box = self.driver.execute_script(script, glass)
        place = {"x": box["x"] + right * box["width"], "y": box["y"] + down * box["height"]}
        for kind, points in (("touchStart", [place]), ("touchEnd", [])):
            self.driver.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

    def ring(self, figure):
        """The marked point, as shares of the picture's width and height."""
        ring, glass = (self.find(f"{figure} {part}") for part in (".point", ".glass"))
        pairs = ("cx", "width"), ("cy", "height")
        return [float(ring.get_dom_attribute(a)) / float(glass.get_dom_attribute(b)) for a, b in pairs]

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
    def show(result, **options):
        daskrecon.write_report(result, tmp_path / "page.html", **options)
        driver.get((tmp_path / "page.html").as_uri())
        page = Page(driver)
        page.find("#depth-value:not(:empty)")
        return page

    yield show
    # Errors of the script land here, and so does any fetch, which the page's policy forbids.
    assert driver.name == "firefox" or driver.get_log("browser") == []


@pytest.fixture
def emulate(driver):
    """A function that turns the browser into a phone, or into a printer with the width of A4."""
    if driver.name == "firefox":
        pytest.skip("only Chromium can emulate a printer and a phone")

    def emulate(device):
        phone = device == "phone"
        screen = {"width": 390 if phone else 717, "height": 800, "deviceScaleFactor": 1, "mobile": phone}
        driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "" if phone else "print"})
        driver.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": phone})

    yield emulate
    driver.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": False})
    driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
    driver.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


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
    page = show(made_result())
    page.find("#all-depths").click()
    cut = page.colours("#cut")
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
    result.attrs["grouped_by"] = "<u>"
    result.encoding["source"] = "<h2>result.nc"
    page = show(result)
    assert page.count("#planted, u, td i, th i, img[src=x]") == 0
    assert page.driver.title == page.text("h1") == "<h2>result.nc"
    assert page.text("#member").strip() == MARKUP
    assert [page.text(part).count(MARKUP) for part in ("#warnings", "#members", "#provenance")] == [1, 4, 4]
    assert MARKUP in page.text("#flow h2")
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
    assert "peak outflow (m s⁻¹) 354 338 to 369" in page.text("#figures")
    assert "reversal depth (Mm) not bounded" in page.text("#figures")
    assert page.find("#cell img").get_property("naturalWidth") > 0
    assert page.find("#resolution").is_displayed()
    worst = result.sel(channel=result.chi_square.idxmax())
    assert (
        page.text("#channels tbody tr")
        == f"{worst.channel.item()} {float(f'{worst.sigma:.2g}'):g} {worst.chi_square:.3g}"
    )
    deep = result.sel(model="deep")
    assert f"deep {deep.model_chi_square:,.0f} {deep.model_degrees_of_freedom:,.0f} 0" in page.text(
        "#misfits"
    )

    assert page.find("#model").get_property("value") == "deep"
    page.choose("#model", "<u>shallow")
    page.slide_to(4)
    here = result.sel(component="x", depth=2, model="<u>shallow")
    limit = float(max(abs(here.velocity).max(), abs(here.model_velocity).max()))
    page.check_map(here.velocity, limit, "#beside-map")
    page.check_map(here.model_velocity, limit, "#model-map")
    difference = here.velocity - here.model_velocity
    page.check_map(difference, figure="#difference-map")
    page.point("#model-map", 15.5 / 24, 11.5 / 24).perform()
    said = re.match(
        r"result (\S+), model (\S+), difference (\S+) m s⁻¹ at x = 9 Mm", page.text("#beside-cut .readout")
    )
    expected = [one.sel(x=9, y=0).item() for one in (here.velocity, here.model_velocity, difference)]
    assert [float(text.replace("−", "-")) for text in said.groups()] == pytest.approx(
        expected, abs=limit / 50
    )
    assert abs(expected[2]) > limit / 10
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
    assert page.text("#map .readout") == f"x flow {value:.0f} m s⁻¹ at x = 7 Mm, y = 4.2 Mm, depth 2 Mm"
    page.point("#map", 17.5 / 25, 7.5 / 21).click().perform()
    assert page.text("#cut .legend") == "Cut at y = 4.2 Mm"
    assert page.find("#map .cut-line").get_dom_attribute("d") != before
    page.find("#y").send_keys(webdriver.Keys.HOME)
    assert page.text("#cut .legend") == "Cut at y = −14 Mm"
    assert page.text("#y-value") == "−14 Mm"
    page.point("#cut", 0.5, 0.98).perform()
    assert page.text("#cut .readout").endswith("x = 0 Mm, y = −14 Mm, depth 4.5 Mm")


def test_a_spike_at_the_surface_sets_neither_the_scale_of_the_cut_nor_the_arrow_key_nor_the_fwhm(show):
    result = made_result()
    result.velocity[0], result.velocity[1] = 75, 100
    result.velocity[0, 0], result.reliable[0, 0] = 2400, False
    result.kernel_peak_depth[:], result.kernel_fwhm[:] = 0, 0.5
    page = show(result)
    assert page.text("#status") == "At 0 Mm the y flow is reliable."
    page.choose("#component", "x")
    page.slide_to(3)
    np.testing.assert_allclose(page.colours("#cut")[100, 3], COLOURS(1.0), atol=0.03)
    assert "Its FWHM, if it peaks here –" in page.text("#here")
    assert (
        page.text("#status")
        == "At 3 Mm the x flow is reliable, but inferred from other depths: its kernel peaks at 0 Mm."
    )
    assert "inferred from other depths" in page.text("#cut .legend")
    assert "inferred from other depths: x at 1 to 4.5 Mm" in page.text("#verdict")
    page.find("#one-scale").click()
    assert page.text("#map .legend") in ("Longest arrow: 120 m s⁻¹", "Longest arrow: 130 m s⁻¹")


def test_the_keyboard_moves_the_marked_point_in_the_map_and_along_the_cut(show):
    result, keys = made_result(), webdriver.Keys
    result.error[:] = 50
    page = show(result)
    page.slide_to(2)
    page.find("#map .plot").send_keys(keys.ARROW_UP, keys.ARROW_LEFT)
    assert page.ring("#map") == pytest.approx([11.5 / 25, 9.5 / 21])
    webdriver.ActionChains(page.driver, 0).send_keys(
        keys.TAB, *[keys.ARROW_RIGHT] * 6, keys.ARROW_DOWN
    ).perform()
    value = result.velocity.sel(component="x", depth=3).isel(x=17, y=11).item()
    assert (
        page.text("#cut .readout")
        == f"x flow {round(value, -1):.0f} m s⁻¹ at x = 7 Mm, y = 1.4 Mm, depth 3 Mm"
    )
    assert page.ring("#map") == pytest.approx([17.5 / 25, 9.5 / 21])
    assert page.ring("#cut") == pytest.approx([17.5 / 25, 3.5 / 6])  # The cut runs from -0.5 to 5.5 Mm.


def test_the_page_opens_on_a_few_reliable_depths_among_many(show):
    result = made_result(size=(5, 7), depth=np.arange(-2, 198) / 5)
    result.reliable[:] = False
    result.reliable[1, 5:13] = True
    page = show(result)
    assert page.text("#status").endswith("the y flow is reliable.")
    for down, depth in ((0.02, "0.6"), (0.98, "2")):
        page.point("#cut", 0.5, down).perform()
        assert page.text("#cut .readout").endswith(f"depth {depth} Mm")
    page.find("#depth").send_keys(webdriver.Keys.END)
    assert page.ring("#cut")[1] < 1


def test_a_printed_page_of_cells_names_its_member_and_holds_them_all(show, emulate):
    cell, count = cell_of_times(), 4
    result = xr.concat([cell] * count, "member").assign_attrs(grouped_by="size (Mm)")
    radius = ("member", 9.43506 + np.arange(count), {"units": "Mm"})
    result = result.assign_coords(
        member=list("dcba"), mean_radius=radius, cell_count=("member", [40] * count)
    )
    result.peak_outflow[:] = np.add.outer(np.arange(count), [290, 300, 310])
    result.reversal_depth[:], result.reversal_depth_limit[:] = np.nan, 6.5
    result.rms_error[:], result.doubts[:] = 68, [1, 1, 1, 2**12 - 1]
    emulate("printer")
    page = show(result, members=["c"])
    assert "4 members, grouped by size (Mm)" in page.text("header")
    assert all("member c" in page.text(f"#{part} h2") for part in ("flow", "cell", "models", "resolution"))
    assert "peak outflow (m s⁻¹)" in page.text("#cells thead")
    last = page.text("#cells tbody tr:last-child")
    assert last.split()[:5] == ["a", "303", "293", "to", "313"]
    assert "deeper than 6.5 at 95%" in last
    assert page.text("#overview").splitlines() == [f"Member {name}" for name in "dcba"]
    assert page.text("#members tbody tr").startswith("d 9.44 40")
    assert "the cube does not explain the data" in page.text("#members tbody tr:last-child")
    assert (
        max(box["x"] + box["width"] for box in (page.find(f"#{p} table").rect for p in ("cells", "members")))
        <= 717
    )
    assert "Expected error 68 m s⁻¹" in page.text("#here")
    assert page.style("#noise .legend i", "borderTopColor") == "rgb(0, 114, 178)"
    assert page.style("#models", "breakInside") == "avoid"
    assert page.find("#beside-map").rect["y"] == page.find("#difference-map").rect["y"]


def check_legible(page):
    script = "return [...document.images].map((one) => one.width / one.naturalWidth)"
    assert min(page.driver.execute_script(script)) > 0.7
    assert page.driver.execute_script("return document.documentElement.scrollWidth") <= 390


def test_a_phone_can_read_the_panels_and_tap_the_cut(show, emulate):
    emulate("phone")
    page = show(cell_of_times().drop_dims("model").assign(reliable=lambda cell: cell.reliable | True))
    check_legible(page)
    assert page.find("#map svg text").rect["height"] >= 11
    page.tap("#cut", 15.5 / 24, 12.5 / 17)
    page.find("#depth[aria-valuetext='6 Mm']")
    assert page.text("#cut .readout").endswith("x = 9 Mm, y = 0 Mm, depth 6 Mm")
    assert page.ring("#map")[0] == pytest.approx(15.5 / 24)


def test_a_phone_can_read_the_check_of_travel_times(timed, driver, emulate, tmp_path):
    chosen = timed.maps.isel(channel=slice(3))
    maps, kernels = timed.write(tmp_path, chosen)
    assert main(["check", str(maps), "--kernels", str(kernels), "-o", str(tmp_path / "check.html")]) == 0
    emulate("phone")
    driver.get((tmp_path / "check.html").as_uri())
    page = Page(driver)
    check_legible(page)
    assert page.count("img") == 9
    assert "we\nWestward less eastward" in page.text("#geometries")
