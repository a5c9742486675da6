// Small SVG charts. Text enters the page only as text nodes.

const LINE_COLOURS = ["#0072b2", "#d55e00", "#009e73", "#222222", "#cc79a7"];
const MARGIN = { left: 58, right: 14, top: 8, bottom: 40 };
const COLOUR_BAR = 72;

function shape(parent, name, attributes, text) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  if (text !== undefined) node.textContent = text;
  return parent.appendChild(node);
}

function format(value, digits = 3) {
  if (!Number.isFinite(value)) return "–";
  const rounded = Number(value.toPrecision(digits));
  const plain = rounded === 0 || (Math.abs(rounded) >= 1e-3 && Math.abs(rounded) < 1e5);
  return (plain ? String(rounded) : rounded.toExponential()).replace("+", "").replaceAll("-", "−");
}

// To the place that rounding.py has chosen from the value's error.
function toPlace(value, decimals) {
  if (!Number.isFinite(value)) return "–";
  const rounded = Math.round(value * 10 ** decimals) / 10 ** decimals + 0; // Adding 0 turns -0 into 0.
  return rounded.toFixed(Math.min(Math.max(decimals, 0), 100)).replace("-", "−");
}

function roundTicks(from, to) {
  const [low, high] = [Math.min(from, to), Math.max(from, to)];
  const power = 10 ** Math.floor(Math.log10((high - low) / 6));
  const step = power * [1, 2, 5, 10].find((factor) => (high - low) / (power * factor) <= 7);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step);
}

function logTicks(from, to) {
  if (to / from < 6) return roundTicks(from, to);
  const [first, last] = [Math.floor(Math.log10(from)), Math.ceil(Math.log10(to))];
  const factors = last - first <= 3 ? [1, 2, 5] : [1];
  const ticks = [];
  for (let power = first; power <= last; power += Math.ceil((last - first) / 7)) {
    ticks.push(...factors.map((factor) => factor * 10 ** power));
  }
  return ticks.filter((tick) => tick >= from && tick <= to);
}

// The borders of the cells around ascending, possibly uneven points.
function borders(points) {
  if (points.length === 1) return [points[0] - 0.1, points[0] + 0.1];
  const middle = points.slice(1).map((point, n) => (point + points[n]) / 2);
  return [2 * points[0] - middle[0], ...middle, 2 * points.at(-1) - middle.at(-1)];
}

// Draws axes in `figure`. An axis is { from, to, label, log }; `from` is at the left or the bottom.
function frame(figure, xAxis, yAxis, { aspect = 0.62, colourBar = false, leastHeight = 0 } = {}) {
  const holder = figure.querySelector(".plot");
  const total = Math.max(holder.clientWidth, 280);
  const width = total - MARGIN.left - MARGIN.right - (colourBar ? COLOUR_BAR : 0);
  const height = Math.max(width * aspect, leastHeight);
  holder.replaceChildren();
  const svg = shape(holder, "svg", { viewBox: `0 0 ${total} ${height + MARGIN.top + MARGIN.bottom}`, role: "img" });
  shape(svg, "title", {}, `${yAxis.label} against ${xAxis.label}`);
  const outer = shape(svg, "g", { transform: `translate(${MARGIN.left} ${MARGIN.top})` });
  const inner = shape(outer, "svg", { width, height }); // It clips what leaves the axes.
  const share = (axis, value) =>
    axis.log ? Math.log(value / axis.from) / Math.log(axis.to / axis.from) : (value - axis.from) / (axis.to - axis.from);
  const x = (value) => width * share(xAxis, value);
  const y = (value) => height * (1 - share(yAxis, value));

  shape(outer, "rect", { width, height, fill: "none", stroke: "#555" });
  for (const tick of roundTicks(xAxis.from, xAxis.to)) {
    shape(outer, "path", { d: `M${x(tick)} ${height}v4`, stroke: "#555" });
    shape(outer, "text", { x: x(tick), y: height + 17, "text-anchor": "middle" }, format(tick, 6));
  }
  for (const tick of (yAxis.log ? logTicks : roundTicks)(yAxis.from, yAxis.to)) {
    shape(outer, "path", { d: `M0 ${y(tick)}h-4`, stroke: "#555" });
    shape(outer, "text", { x: -7, y: y(tick) + 4, "text-anchor": "end" }, format(tick, 6));
  }
  shape(outer, "text", { x: width / 2, y: height + 34, "text-anchor": "middle" }, xAxis.label);
  uprightText(outer, 12 - MARGIN.left, height / 2, yAxis.label);
  return { outer, inner, x, y, width, height };
}

function uprightText(parent, x, y, text) {
  shape(parent, "text", { transform: `translate(${x} ${y}) rotate(-90)`, "text-anchor": "middle" }, text);
}

function legend(figure, entries) {
  const items = entries.map(({ label, colour }) => {
    const [item, swatch] = [document.createElement("span"), document.createElement("i")];
    swatch.style.borderColor = colour; // A printer would drop a background.
    item.append(...(colour ? [swatch] : []), label);
    return item;
  });
  figure.querySelector(".legend").replaceChildren(...items);
}

function blank(figure, reason) {
  legend(figure, []);
  figure.querySelector(".readout").textContent = "";
  const note = Object.assign(document.createElement("p"), { className: "alert", textContent: reason });
  figure.querySelector(".plot").replaceChildren(note);
}

// Greys the unreliable depths and marks the chosen one, along either axis.
function markDepths(axes, { depths, shaded, chosen }, downward) {
  const cells = borders(depths);
  const band = (a, b) =>
    downward ? `M0 ${axes.y(a)}H${axes.width}V${axes.y(b)}H0z` : `M${axes.x(a)} 0V${axes.height}H${axes.x(b)}V0z`;
  const bands = depths.map((_, n) => (shaded?.[n] ? band(cells[n], cells[n + 1]) : ""));
  shape(axes.inner, "path", { d: bands.join(""), fill: "#666", opacity: downward ? 0.4 : 0.2, class: "unreliable" });
  shape(axes.inner, "path", { d: band(chosen, chosen), stroke: "#222", "stroke-dasharray": "2 3", class: "chosen" });
}

// A series is { label, x, y, dots, guide }. Those with no value to show are dropped.
function lineChart(figure, allSeries, { label, log = false, marks }) {
  const shown = (value) => Number.isFinite(value) && (!log || value > 0);
  const series = allSeries
    .map((one, n) => ({ ...one, colour: one.guide ? "#888" : LINE_COLOURS[n] }))
    .filter((one) => one.y?.some(shown));
  if (series.every((one) => one.guide)) return blank(figure, "The result holds no values for this.");
  const [xs, ys] = [series.flatMap((one) => one.x), series.flatMap((one) => one.y).filter(shown)];
  const [low, high] = [Math.min(...ys), Math.max(...ys)];
  const pad = 0.06 * (high - Math.min(low, 0)) || 1;
  const range = log ? { from: low / 1.6, to: high * 1.6 } : { from: Math.min(low, 0) - pad, to: high + pad };
  const cells = borders(marks.depths);
  const span = { from: Math.min(...xs, cells[0]), to: Math.max(...xs, cells.at(-1)) };
  const axes = frame(figure, { ...span, label: "depth (Mm)" }, { ...range, label, log });
  markDepths(axes, marks, false);
  if (!log) shape(axes.inner, "path", { d: `M0 ${axes.y(0)}H${axes.width}`, stroke: "#bbb" });
  for (const { x, y, colour, dots, guide, label: name } of series) {
    const isDotted = dots || x.length === 1;
    const steps = y.map((value, n) => {
      if (!shown(value)) return "";
      return `${isDotted || !shown(y[n - 1]) ? "M" : "L"}${axes.x(x[n])} ${axes.y(value)}${isDotted ? "h0" : ""}`;
    });
    const style = { "stroke-width": isDotted ? 7 : 1.6, "stroke-linecap": "round", "stroke-dasharray": guide ? "4 4" : "none" };
    shape(axes.inner, "path", { d: steps.join(""), fill: "none", stroke: colour, "aria-label": name ?? "ideal", ...style });
  }
  legend(figure, series.filter((one) => !one.guide));
}

// A PNG whose pixel (row, column), counted from the top left, has the CSS colour `colourAt(row, column)`.
function bitmap(rows, columns, colourAt) {
  const canvas = Object.assign(document.createElement("canvas"), { width: columns, height: rows });
  const pen = canvas.getContext("2d");
  for (let row = 0; row < rows; row++) {
    for (let column = 0; column < columns; column++) {
      pen.fillStyle = colourAt(row, column);
      pen.fillRect(column, row, 1, 1);
    }
  }
  return canvas.toDataURL();
}

function fillAxes(axes, href, name) {
  const { width, height } = axes;
  shape(axes.inner, "image", { href, width, height, preserveAspectRatio: "none", class: name });
}

// Draws the colour bar, and returns the function from a value to its colour.
function colourScale(axes, colours, limit, label) {
  const [left, last] = [axes.width + 10, colours.length - 1];
  const href = bitmap(colours.length, 1, (row) => colours[last - row]);
  shape(axes.outer, "image", { href, x: left, width: 12, height: axes.height, preserveAspectRatio: "none" });
  for (const tick of roundTicks(-limit, limit)) {
    shape(axes.outer, "text", { x: left + 16, y: (axes.height * (1 - tick / limit)) / 2 + 4 }, format(tick));
  }
  uprightText(axes.outer, left + COLOUR_BAR - 2, axes.height / 2, label);
  return (value) => colours[Math.round((last * (1 + Math.min(Math.max(value / limit, -1), 1))) / 2)] ?? "#ccc";
}

function markPoint(axes, cx, cy) {
  for (const [stroke, width] of [["#fff", 4.5], ["#111", 2]]) {
    shape(axes.outer, "circle", { cx, cy, r: 6, fill: "none", stroke, "stroke-width": width, class: "point" });
  }
}

// Calls `act` with the pointer's place in the axes, as shares from the left and from the top.
function onPointer(axes, event, act) {
  const { width, height } = axes;
  axes.glass ??= shape(axes.outer, "rect", { width, height, fill: "transparent", class: "glass" });
  axes.glass.addEventListener(event, ({ clientX, clientY }) => {
    const box = axes.glass.getBoundingClientRect();
    const within = (share) => Math.min(Math.max(share, 0), 0.9999);
    act(within((clientX - box.left) / box.width), within((clientY - box.top) / box.height));
  });
}

// An arrow centred on (x, y), in the page's pixels.
function arrow(x, y, dx, dy) {
  const barb = (side) => `l${-0.3 * dx + 0.18 * side * dy} ${-0.3 * dy - 0.18 * side * dx}`;
  const tip = `${x + dx / 2} ${y + dy / 2}`;
  return `M${x - dx / 2} ${y - dy / 2}L${tip}${barb(1)}M${tip}${barb(-1)}`;
}
