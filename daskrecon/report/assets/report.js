// Draws the chosen member, component and depth. The data's layout is that of packing.py.

const byId = (id) => document.getElementById(id);
const { grid, members, units, colours } = JSON.parse(byId("data").textContent);
const [LEVELS, MISSING, MOST_ARROWS] = [127, -128, 22];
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
  member.flow = await unpack(member.velocity, rows, columns);
  member.weight = member.kernel && (await unpack(member.kernel, grid.flow_component.length, grid.flow_depth.length));
  for (const name of ["near_edge", "gap"]) member[name] &&= await inflate(member[name]);
}

const isRecovered = (member, component) => component >= 0 && member.recovered?.[component] !== 0;
const overallPeak = (member, component) => Math.max(...member.velocity.peaks[component]);
const along = (name) => ({ ...grid[name], label: `${name} (Mm)` });

function drawArrows(axes, { member, depth }) {
  const [east, north] = ["x", "y"].map((name) => grid.component.indexOf(name));
  if (!byId("arrows").checked || !isRecovered(member, east) || !isRecovered(member, north)) return [];
  const peaks = [east, north].map((c) => (byId("one-scale").checked ? overallPeak(member, c) : member.velocity.peaks[c][depth]));
  const step = Math.ceil(Math.max(rows, columns) / MOST_ARROWS);
  const scale = (1.2 * step * axes.width) / columns / (Math.max(...peaks) || 1);
  let path = "";
  for (let row = step >> 1; row < rows; row += step) {
    for (let column = step >> 1; column < columns; column += step) {
      const [u, v] = [east, north].map((component) => member.flow(component, depth, row, column));
      const [x, y] = [(axes.width * (column + 0.5)) / columns, axes.height * (1 - (row + 0.5) / rows)];
      if (Number.isFinite(u + v)) path += arrow(x, y, scale * u, -scale * v);
    }
  }
  const reliable = [east, north].every((component) => member.reliable?.[component][depth] !== 0);
  shape(axes.inner, "path", { d: path, fill: "none", stroke: "#111", opacity: reliable ? 1 : 0.35, class: "arrows" });
  return [{ label: `Longest arrows: about ${format(Math.max(...peaks), 2)} ${units}${reliable ? "" : " (unreliable)"}` }];
}

function drawMap(view) {
  const { member, component, depth, name } = view;
  const aspect = (grid.y.to - grid.y.from) / (grid.x.to - grid.x.from);
  const axes = frame(byId("map"), along("x"), along("y"), { aspect: Math.min(Math.max(aspect, 0.25), 2), colourBar: true });
  const peak = byId("one-scale").checked ? overallPeak(member, component) : member.velocity.peaks[component][depth];
  const colour = colourScale(axes, colours, peak || 1, `${name} flow (${units})`);
  const upward = (colourAt) => bitmap(rows, columns, (row, column) => colourAt(rows - 1 - row, column));
  fillAxes(axes, upward((row, column) => colour(member.flow(component, depth, row, column))), "field");
  const veil = (pixel) => (member.gap?.[pixel] ? "#0008" : member.near_edge?.[pixel] ? "#8884" : "#0000");
  fillAxes(axes, upward((row, column) => veil(row * columns + column)), "veil");
  legend(byId("map"), drawArrows(axes, view));
}

function drawCut({ member, component, name, marks }) {
  const across = name === "y" ? "y" : "x"; // The y flow of a cell vanishes in the plane y = 0.
  const fixed = grid[across === "x" ? "y" : "x"];
  const middle = fixed.count >> 1;
  const axes = frame(byId("cut"), along(across), DEEPER, { aspect: 0.42, colourBar: true });
  const colour = colourScale(axes, colours, overallPeak(member, component) || 1, `${name} flow (${units})`);
  const cells = borders(grid.depth);
  const lines = 256; // Depths may be uneven, so each line of the picture looks its own up.
  const depthOf = Array.from({ length: lines }, (_, line) => {
    const depth = DEEPER.to + ((line + 0.5) / lines) * (DEEPER.from - DEEPER.to);
    return cells.findIndex((border) => border > depth) - 1;
  });
  const valueAt = (line, n) => member.flow(component, depthOf[line], ...(across === "x" ? [middle, n] : [n, middle]));
  fillAxes(axes, bitmap(lines, grid[across].count, (line, n) => colour(valueAt(line, n))), "field");
  markDepths(axes, marks, true);
  const place = fixed.from + ((middle + 0.5) / fixed.count) * (fixed.to - fixed.from);
  legend(byId("cut"), [{ label: `${across === "x" ? "y" : "x"} = ${format(Number(place.toFixed(3)), 5)} Mm` }]);
}

const curve = ({ member, component }, key, label) => ({ label, x: grid.depth, y: member[key]?.[component] });
const ofMaps = (member, key, name) => member[key]?.map((byComponent) => byComponent[grid.map_component.indexOf(name)]);

function drawKernel({ member, component, depth, marks }) {
  const series = (member.weight ? grid.flow_component : []).map((name, source) => ({
    label: `true ${name} flow`,
    x: grid.flow_depth,
    y: grid.flow_depth.map((_, n) => member.weight(component, depth, source, n)),
  }));
  lineChart(byId("kernel"), series, { label: "kernel (Mm⁻¹)", marks });
}

function drawWidths(view) {
  const series = [
    curve(view, "kernel_centre", "centre"),
    curve(view, "kernel_vertical_width", "vertical width"),
    curve(view, "kernel_horizontal_width", "horizontal width"),
    { x: grid.depth, y: grid.depth, guide: true },
  ];
  lineChart(byId("widths"), series, { label: "length (Mm)", marks: view.marks });
}

const UNITY = { x: [DEEPER.to, DEEPER.from], y: [1, 1], guide: true };

function drawPurity(view) {
  const series = [curve(view, "kernel_integral", "integral"), curve(view, "cross_talk", "cross-talk"), UNITY];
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
  lineChart(byId("fit"), [...series, UNITY], { label: "reduced χ²", log: true, marks: { ...marks, reliable: null } });
}

function showNumbers({ member, component, depth }, recovered) {
  const entries = [
    ["RMS of the cube", "rms", units],
    ["Noise", "noise", units],
    ["Expected error", "error", units],
    ["Centre of the kernel", "kernel_centre", "Mm"],
    ["Vertical width", "kernel_vertical_width", "Mm"],
    ["Horizontal width", "kernel_horizontal_width", "Mm"],
  ]
    .filter(([, key]) => member[key])
    .map(([label, key, unit]) => [label, recovered ? member[key][component][depth] : null, unit]);
  if (member.k_max !== undefined) entries.push(["Highest wavenumber recovered", member.k_max, "rad Mm⁻¹"]);
  const body = byId("here").tBodies[0];
  body.replaceChildren();
  for (const [label, value, unit] of entries) {
    const row = body.insertRow();
    row.appendChild(document.createElement("th")).textContent = label;
    row.insertCell().textContent = Number.isFinite(value) ? `${format(value)} ${unit}` : "–";
  }
}

function showStatus({ member, name, marks, depth }, recovered) {
  const reliable = marks.reliable?.[depth];
  const state = reliable ? "is reliable" : reliable === 0 ? "is not reliable: do not use it" : "has no reliability flag";
  const verdict = recovered ? `At ${format(marks.chosen, 4)} Mm the ${name} flow ${state}.` : `The ${name} flow was not recovered.`;
  const doubts = member.remarks.length ? ` This cube: ${member.remarks.join("; ")}.` : "";
  byId("status").textContent = verdict + doubts;
  byId("status").className = recovered && reliable && !doubts ? "" : "alert";
}

function draw() {
  const member = members[byId("member").value];
  const [component, depth] = [Number(byId("component").value), Number(byId("depth").value)];
  const marks = { depths: grid.depth, reliable: member.reliable?.[component], chosen: grid.depth[depth] };
  const view = { member, component, depth, marks, name: grid.component[component] };
  const recovered = isRecovered(member, component);
  byId("depth-value").textContent = `${format(marks.chosen, 4)} Mm`;
  byId("depth").setAttribute("aria-valuetext", byId("depth-value").textContent);
  showStatus(view, recovered);
  showNumbers(view, recovered);
  const charts = { map: drawMap, cut: drawCut, kernel: drawKernel, widths: drawWidths, purity: drawPurity, noise: drawNoise };
  for (const [id, drawChart] of Object.entries(charts)) {
    if (recovered) drawChart(view);
    else blank(byId(id), `Not measured: the maps say nothing about the ${view.name} flow.`);
  }
  drawFit(view);
  byId("cell").hidden = !member.cell;
  if (member.cell) byId("cell").querySelector("img").src = `data:image/png;base64,${member.cell}`;
}

// Open on a depth that can be trusted: the reliable one where the first component is strongest.
function startingDepth([member]) {
  const strength = member.velocity.peaks[0].map((peak, depth) => (member.reliable?.[0][depth] === 0 ? -1 : peak));
  return strength.indexOf(Math.max(...strength));
}

await Promise.all(members.map(unpackMember));
byId("depth").value = startingDepth(members);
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
