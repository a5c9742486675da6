// Draws the page for the chosen member, component and point.

const CELL_TEXT = "Means over circles about the cell's centre, of the data or of one part of the flow";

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

const UNITY = { x: [LAYERS[0], LAYERS.at(-1)], y: [1, 1], guide: true };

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
  fillTable("here", entries.map(([label, value, unit]) => [label, Number.isFinite(value) ? `${format(value, 2)} ${unit}` : "–"]));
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
  const inferred = member.inferred?.[component][depth];
  const peak = member.kernel_peak_depth?.[component][depth];
  const whence = Number.isFinite(peak) ? `its kernel peaks at ${format(peak, 2)} Mm` : "its kernel has no peak";
  const state = inferred ? `is reliable, but inferred from other depths: ${whence}` : reliable ? "is reliable" : reliable === 0 ? flaw : "has no reliability flag";
  const verdict = recovered ? `At ${format(marks.chosen, 4)} Mm the ${name} flow ${state}.` : `The ${name} flow was not recovered.`;
  const doubts = member.remarks.length ? ` This cube: ${member.remarks.join("; ")}.` : "";
  byId("status").textContent = verdict + doubts;
  byId("status").className = recovered && reliable && !inferred && !doubts ? "" : "alert";
}

// Paper has no controls, so each heading says what is shown.
function showChoices({ member, name, point }) {
  for (const [axis, n] of Object.entries(point)) {
    byId(`${axis}-value`).textContent = lengthText(axis, n);
    byId(axis).setAttribute("aria-valuetext", lengthText(axis, n));
  }
  const who = named ? [`member ${member.name}`] : [];
  for (const [kind, parts] of Object.entries({ member: who, flow: [...who, `${name} flow`, placeText("depth", point)] })) {
    for (const node of document.querySelectorAll(`.shown-${kind}`)) node.textContent = parts.join(" · ");
  }
}

function draw() {
  const [member, component, point] = [members[byId("member").value], Number(byId("component").value), chosenPoint()];
  const marks = { depths: grid.depth, shaded: member.shaded?.[component], chosen: grid.depth[point.depth] };
  const view = { member, cube: member, cubes: [member], component, point, depth: point.depth, marks, name: grid.component[component] };
  const recovered = isRecovered(member, component);
  showChoices(view);
  showStatus(view, recovered);
  showNumbers(view, recovered);
  const charts = { map: drawMap, cut: drawCut, kernel: drawKernel, widths: drawWidths, purity: drawPurity, noise: drawNoise };
  const model = chosenModel(member);
  const sides = model && {
    beside: { title: "Result", cube: member, cubes: [member, model] },
    model: { title: `Model ${model.name}`, cube: model, cubes: [member, model] },
    difference: { title: "Difference", cube: model.difference, cubes: [model.difference] },
  };
  for (const [side, own] of Object.entries(sides ?? {})) {
    charts[`${side}-map`] = (_, figure) => drawMap({ ...view, model, ...own }, figure);
    charts[`${side}-cut`] = (_, figure) => drawCut({ ...view, model, ...own }, figure);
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
  byId("cell").querySelector(".panels").replaceChildren(...pictures);
}

// Open where the flow stands out most from its error, at a depth that is reliable and measured if there is one.
function openAtBest([member]) {
  const standing = (component, depth) => (member.reliable?.[component][depth] ? 2 - member.inferred[component][depth] : 0);
  const best = (component) => (isRecovered(member, component) ? Math.max(...grid.depth.map((_, n) => standing(component, n))) : -1);
  const ranks = grid.component.map((_, component) => best(component));
  const component = ranks.indexOf(Math.max(...ranks));
  const errors = (member.error ?? member.noise)?.[component];
  const merit = member.peaks[component].map((peak, depth) =>
    standing(component, depth) < ranks[component] ? -1 : peak / (errors?.[depth] || 1),
  );
  byId("component").value = component;
  byId("depth").value = merit.indexOf(Math.max(...merit));
}

await Promise.all(members.map(unpackMember));
openAtBest(members);
byId("model").addEventListener("change", draw);
for (const plot of document.querySelectorAll(".picture .plot")) plot.addEventListener("keydown", moveByKey);
byId("controls").addEventListener("input", draw);
byId("controls").addEventListener("change", draw);
addEventListener("resize", draw);
for (const button of document.querySelectorAll(".by-member button")) {
  button.addEventListener("click", () => {
    byId("member").value = button.value;
    draw();
    byId("viewer").scrollIntoView();
  });
}
draw();
