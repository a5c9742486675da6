// Draws the chosen member, component and depth. The data's layout is that of packing.py.

const byId = (id) => document.getElementById(id);
const { grid, members, units, colours } = JSON.parse(byId("data").textContent);
const [LEVELS, MISSING, MOST_ARROWS] = [127, -128, 16];
const CELL_TEXT = "Means over circles about the cell's centre, of the data or of one part of the flow";
const [rows, columns] = [grid.y.count, grid.x.count];
const DEEPER = { from: borders(grid.depth).at(-1), to: borders(grid.depth)[0], label: "depth (Mm)" };

async function inflate(text) {
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Int8Array(await new Response(stream).arrayBuffer());
}

// Returns the function of (component, depth, row, column) that gives a packed array's values.
async function unpack({ peaks, levels }, height, width) {
  const bytes = await inflate(levels);
  return (component, depth, row, column) => {
    const level = bytes[((component * grid.depth.length + depth) * height + row) * width + column];
    return level === MISSING ? NaN : (level / LEVELS) * peaks[component][depth];
  };
}

async function unpackMember(member) {
  for (const cube of [member, ...member.models]) cube.flow = await unpack(cube.velocity, rows, columns);
  member.weight = member.kernel && (await unpack(member.kernel, grid.flow_component.length, grid.flow_depth.length));
  for (const name of ["near_edge", "gap"]) member[name] &&= await inflate(member[name]);
}

const isRecovered = (member, component) => component >= 0 && member.recovered?.[component] !== 0;
// A view shows its `cube`, on a scale that holds all of its `cubes`: the member, and perhaps a model.
const overallPeak = ({ cubes }, component) => Math.max(...cubes.flatMap((cube) => cube.velocity.peaks[component]));
const peakHere = (view, component) =>
  byId("one-scale").checked
    ? overallPeak(view, component)
    : Math.max(...view.cubes.map((cube) => cube.velocity.peaks[component][view.depth]));
const along = (name) => ({ ...grid[name], label: `${name} (Mm)` });

function drawArrows(axes, view) {
  const { member, cube, depth } = view;
  const [east, north] = ["x", "y"].map((name) => grid.component.indexOf(name));
  if (!byId("arrows").checked || !isRecovered(member, east) || !isRecovered(member, north)) return [];
  const step = Math.ceil(Math.max(rows, columns) / MOST_ARROWS);
  const places = [];
  for (let row = step >> 1; row < rows; row += step) {
    for (let column = step >> 1; column < columns; column += step) places.push([row, column]);
  }
  const flowOf = (one, place) => [east, north].map((component) => one.flow(component, depth, ...place));
  const fastest = (one) => Math.max(...places.map((place) => Math.hypot(...flowOf(one, place)) || 0));
  const scale = (1.4 * step * axes.width) / columns / (Math.max(...view.cubes.map(fastest)) || 1);
  const arrows = places.map(([row, column]) => {
    const [u, v] = flowOf(cube, [row, column]);
    const [x, y] = [(axes.width * (column + 0.5)) / columns, axes.height * (1 - (row + 0.5) / rows)];
    return Number.isFinite(u + v) ? arrow(x, y, scale * u, -scale * v) : "";
  });
  const reliable = [east, north].every((component) => member.reliable?.[component][depth] !== 0);
  shape(axes.inner, "path", { d: arrows.join(""), fill: "none", stroke: "#111", "stroke-width": 1.4, opacity: reliable ? 1 : 0.35, class: "arrows" });
  return [{ label: `Longest arrow: ${format(fastest(cube), 2)} ${units}${reliable ? "" : " (unreliable)"}` }];
}

const middleOf = (name, n) => grid[name].from + ((n + 0.5) / grid[name].count) * (grid[name].to - grid[name].from);
const placeText = (name, n) => `${name} = ${format(Number(middleOf(name, n).toFixed(3)), 4)} Mm`;
// The pixel that both cuts pass through. The y flow of a cell vanishes in the plane y = 0, so it is cut along y.
const through = { x: columns >> 1, y: rows >> 1 };
const cutAxes = (name) => (name === "y" ? ["y", "x"] : ["x", "y"]);

function readOut(figure, { cube, component, name }, depth, pixel) {
  const value = `${format(cube.flow(component, depth, pixel.y, pixel.x), 2)} ${units}`;
  const place = [placeText("x", pixel.x), placeText("y", pixel.y), `depth ${format(grid.depth[depth], 4)} Mm`];
  figure.querySelector(".readout").textContent = `${name} flow ${value} at ${place.join(", ")}`;
}

function drawMap(view, figure) {
  const { member, cube, component, depth, name } = view;
  const aspect = (grid.y.to - grid.y.from) / (grid.x.to - grid.x.from);
  const axes = frame(figure, along("x"), along("y"), { aspect: Math.min(Math.max(aspect, 0.25), 2), colourBar: true });
  const colour = colourScale(axes, colours, peakHere(view, component) || 1, `${name} flow (${units})`);
  const upward = (colourAt) => bitmap(rows, columns, (row, column) => colourAt(rows - 1 - row, column));
  fillAxes(axes, upward((row, column) => colour(cube.flow(component, depth, row, column))), "field");
  const veil = (pixel) => (member.gap?.[pixel] ? "#0008" : member.near_edge?.[pixel] ? "#8884" : "#0000");
  fillAxes(axes, upward((row, column) => veil(row * columns + column)), "veil");
  legend(figure, drawArrows(axes, view));
  const fixed = cutAxes(name)[1];
  const line = axes[fixed](middleOf(fixed, through[fixed]));
  const d = fixed === "y" ? `M0 ${line}H${axes.width}` : `M${line} 0V${axes.height}`;
  shape(axes.inner, "path", { d, stroke: "#111", "stroke-dasharray": "6 4", class: "cut-line" });
  const pixelAt = (right, down) => ({ x: Math.floor(right * columns), y: rows - 1 - Math.floor(down * rows) });
  readOut(figure, view, depth, through);
  onPointer(axes, "pointermove", (...place) => readOut(figure, view, depth, pixelAt(...place)));
  onPointer(axes, "click", (...place) => {
    Object.assign(through, pixelAt(...place));
    draw();
  });
}

function drawCut(view, figure) {
  const { cube, component, name, marks } = view;
  const [across, fixed] = cutAxes(name);
  const pixelAt = (n) => ({ ...through, [across]: n });
  const valueAt = (one, depth, n) => one.flow(component, depth, pixelAt(n).y, pixelAt(n).x);
  // Unreliable depths are often the fastest, and on their scale the others would be blank.
  const sound = grid.depth.map((_, depth) => depth).filter((depth) => !marks.shaded?.[depth] || !marks.shaded.includes(false));
  const speeds = (one) => sound.flatMap((depth) => Array.from({ length: grid[across].count }, (_, n) => Math.abs(valueAt(one, depth, n)) || 0));
  const limit = byId("one-scale").checked ? overallPeak(view, component) : Math.max(...view.cubes.flatMap(speeds));
  const axes = frame(figure, along(across), DEEPER, { aspect: 0.5, colourBar: true });
  const colour = colourScale(axes, colours, limit || 1, `${name} flow (${units})`);
  const cells = borders(grid.depth);
  const depthAt = (down) => Math.max(cells.findIndex((border) => border > DEEPER.to + down * (DEEPER.from - DEEPER.to)) - 1, 0);
  const lines = 256; // Depths may be uneven, so each line of the picture looks its own up.
  const depthOf = Array.from({ length: lines }, (_, line) => depthAt((line + 0.5) / lines));
  fillAxes(axes, bitmap(lines, grid[across].count, (line, n) => colour(valueAt(cube, depthOf[line], n))), "field");
  markDepths(axes, marks, true);
  legend(figure, [{ label: placeText(fixed, through[fixed]) }]);
  readOut(figure, view, view.depth, through);
  onPointer(axes, "pointermove", (right, down) => readOut(figure, view, depthAt(down), pixelAt(Math.floor(right * grid[across].count))));
}

const curve = ({ member, component }, key, label) => ({ label, x: grid.depth, y: member[key]?.[component] });
const wavenumberOf = ({ member, component }) => member.kernel_wavenumber?.[component];
const atWavenumber = (view) => (wavenumberOf(view) ? ` at k = ${format(wavenumberOf(view), 2)} rad Mm⁻¹` : "");
const ofMaps = (member, key, name) => grid.map_component && member[key]?.map((byComponent) => byComponent[grid.map_component.indexOf(name)]);

function drawKernel(view) {
  const { member, component, depth, marks } = view;
  const series = (member.weight ? grid.flow_component : []).map((name, source) => ({
    label: `true ${name} flow${atWavenumber(view)}`,
    x: grid.flow_depth,
    y: grid.flow_depth.map((_, n) => member.weight(component, depth, source, n)),
  }));
  lineChart(byId("kernel"), series, { label: "kernel (Mm⁻¹)", marks });
}

function drawWidths(view) {
  const series = [
    curve(view, "kernel_peak_depth", "peak"),
    curve(view, "kernel_fwhm", "FWHM"),
    curve(view, "kernel_centre", "mean depth (moment)"),
    curve(view, "kernel_vertical_width", "vertical width (moment)"),
    curve(view, "kernel_horizontal_width", "horizontal width (moment)"),
    { x: grid.depth, y: grid.depth, guide: true },
  ];
  lineChart(byId("widths"), series, { label: "length (Mm)", marks: view.marks });
}

const UNITY = { x: [DEEPER.to, DEEPER.from], y: [1, 1], guide: true };

function drawPurity(view) {
  const size = wavenumberOf(view)
    ? curve(view, "kernel_response", `response${atWavenumber(view)}`)
    : curve(view, "kernel_integral", "integral");
  const series = [size, curve(view, "cross_talk", "cross-talk"), UNITY];
  lineChart(byId("purity"), series, { label: "ratio", marks: view.marks });
}

function drawNoise(view) {
  const series = [
    curve(view, "rms", "RMS of the cube"),
    curve(view, "error", "expected error"),
    curve(view, "noise", "noise"),
    { label: "noise of the maps", x: grid.target_depth, y: ofMaps(view.member, "sigma", view.name), dots: true },
  ];
  lineChart(byId("noise"), series, { label: `RMS (${units})`, log: true, marks: view.marks });
}

function drawFit({ member, marks }) {
  const series = (grid.map_component ?? []).map((name) => ({
    label: `${name} maps`,
    x: grid.target_depth,
    y: ofMaps(member, "chi_square", name),
    dots: true,
  }));
  lineChart(byId("fit"), [...series, UNITY], { label: "reduced χ²", log: true, marks: { ...marks, shaded: null } });
}

function showNumbers({ member, component, depth }, recovered) {
  const entries = [
    ["RMS of the cube", "rms", units],
    ["Noise", "noise", units],
    ["Expected error", "error", units],
    ["Peak of the kernel", "kernel_peak_depth", "Mm"],
    ["Its FWHM, if it peaks here", "kernel_fwhm", "Mm"],
    ["Mean depth, from moments", "kernel_centre", "Mm"],
    ["Vertical width, from moments", "kernel_vertical_width", "Mm"],
    ["Horizontal width, from moments", "kernel_horizontal_width", "Mm"],
  ]
    .filter(([, key]) => member[key])
    .map(([label, key, unit]) => [label, recovered ? member[key][component][depth] : null, unit]);
  if (member.k_max !== undefined) entries.push(["Highest wavenumber recovered", member.k_max, "rad Mm⁻¹"]);
  fillTable("here", entries.map(([label, value, unit]) => [label, Number.isFinite(value) ? `${format(value)} ${unit}` : "–"]));
}

function fillTable(id, entries) {
  const body = byId(id).tBodies[0];
  body.replaceChildren();
  for (const [label, ...cells] of entries) {
    const row = body.insertRow();
    row.appendChild(document.createElement("th")).textContent = label;
    for (const cell of cells) row.insertCell().textContent = cell;
  }
  byId(id).hidden = !entries.length;
}

// The member's model that is chosen. Each member lists its own, the best first.
function chosenModel({ models }) {
  const model = models.find(({ name }) => name === byId("model").value) ?? models[0];
  byId("model").replaceChildren(...models.map(({ name }) => new Option(name, name, false, name === model.name)));
  return model;
}

function showStatus({ member, component, name, marks, depth }, recovered) {
  const reliable = member.reliable?.[component][depth];
  const flaw = marks.shaded?.[depth] ? "is not reliable: do not use it" : "reverses, and is smaller than its error";
  const state = reliable ? "is reliable" : reliable === 0 ? flaw : "has no reliability flag";
  const verdict = recovered ? `At ${format(marks.chosen, 4)} Mm the ${name} flow ${state}.` : `The ${name} flow was not recovered.`;
  const doubts = member.remarks.length ? ` This cube: ${member.remarks.join("; ")}.` : "";
  byId("status").textContent = verdict + doubts;
  byId("status").className = recovered && reliable && !doubts ? "" : "alert";
}

function draw() {
  const member = members[byId("member").value];
  const [component, depth] = [Number(byId("component").value), Number(byId("depth").value)];
  const marks = { depths: grid.depth, shaded: member.shaded?.[component], chosen: grid.depth[depth] };
  const view = { member, cube: member, cubes: [member], component, depth, marks, name: grid.component[component] };
  const recovered = isRecovered(member, component);
  byId("depth-value").textContent = `${format(marks.chosen, 4)} Mm`;
  byId("depth").setAttribute("aria-valuetext", byId("depth-value").textContent);
  const fixed = cutAxes(view.name)[1];
  Object.assign(byId("cut-place"), { max: grid[fixed].count - 1, value: through[fixed] });
  showStatus(view, recovered);
  showNumbers(view, recovered);
  const charts = { map: drawMap, cut: drawCut, kernel: drawKernel, widths: drawWidths, purity: drawPurity, noise: drawNoise };
  const model = chosenModel(member);
  for (const [side, cube] of model ? Object.entries({ beside: member, model }) : []) {
    const paired = { ...view, cube, cubes: [member, model] };
    charts[`${side}-map`] = (_, figure) => drawMap(paired, figure);
    charts[`${side}-cut`] = (_, figure) => drawCut(paired, figure);
  }
  byId("models").hidden = !model;
  byId("resolution").hidden = !member.kernel;
  byId("fit").hidden = member.channels.length > 0;
  for (const id of ["figures", "misfits", "channels"]) fillTable(id, member[id]);
  for (const [id, drawChart] of Object.entries(charts)) {
    if (recovered) drawChart(view, byId(id));
    else blank(byId(id), `Not measured: the data say nothing about the ${view.name} flow.`);
  }
  drawFit(view);
  byId("cell").hidden = !member.cell;
  const pictures = (member.cell ?? []).map((png) => Object.assign(new Image(), { src: `data:image/png;base64,${png}`, alt: CELL_TEXT }));
  byId("cell").querySelector(".row").replaceChildren(...pictures);
}

// Open where the flow stands out most from its error, at a reliable depth if there is one.
function openAtBest([member]) {
  const component = Math.max(grid.component.findIndex((_, n) => isRecovered(member, n)), 0);
  const [errors, flags] = [(member.error ?? member.noise)?.[component], member.reliable?.[component]];
  const merit = member.velocity.peaks[component].map((peak, depth) =>
    flags?.includes(1) && !flags[depth] ? -1 : peak / (errors?.[depth] || 1),
  );
  byId("component").value = component;
  byId("depth").value = merit.indexOf(Math.max(...merit));
}

await Promise.all(members.map(unpackMember));
openAtBest(members);
byId("model").addEventListener("change", draw);
byId("cut-place").addEventListener("input", ({ target }) => {
  through[cutAxes(grid.component[byId("component").value])[1]] = Number(target.value);
});
byId("controls").addEventListener("input", draw);
byId("controls").addEventListener("change", draw);
addEventListener("resize", draw);
for (const button of byId("members").querySelectorAll("button")) {
  button.addEventListener("click", () => {
    byId("member").value = button.value;
    draw();
    byId("viewer").scrollIntoView();
  });
}
draw();
