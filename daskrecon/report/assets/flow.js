// The maps and cuts of the flow, and the point that is read out in them. The data's layout is that of packing.py.

const byId = (id) => document.getElementById(id);
const { grid, members, named, units, colours } = JSON.parse(byId("data").textContent);
const [LEVELS, MISSING, MOST_ARROWS] = [127, -128, 16];
const [rows, columns] = [grid.y.count, grid.x.count];
const INFERRED = { label: "inferred from other depths", colour: "#e69f00" };
const LAYERS = borders(grid.depth);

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
  const cubeOf = async (packed) => ({ peaks: packed.peaks, flow: await unpack(packed, rows, columns) });
  Object.assign(member, await cubeOf(member.velocity));
  for (const model of member.models) {
    model.difference = await cubeOf(model.difference);
    model.flow = (...place) => member.flow(...place) - model.difference.flow(...place);
  }
  member.weight = member.kernel && (await unpack(member.kernel, grid.flow_component.length, grid.flow_depth.length));
  for (const name of ["near_edge", "gap"]) member[name] &&= await inflate(member[name]);
}

const isRecovered = (member, component) => component >= 0 && member.recovered?.[component] !== 0;
// A view shows its `cube`, on a scale that holds all of its `cubes`: the member, and perhaps a `model`.
const overallPeak = ({ cubes }, component) => Math.max(...cubes.flatMap((cube) => cube.peaks[component]));
const peakHere = (view, component) =>
  byId("one-scale").checked
    ? overallPeak(view, component)
    : Math.max(...view.cubes.map((cube) => cube.peaks[component][view.depth]));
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
// The point is held by the sliders x, y and depth, as indices.
const chosenPoint = () => Object.fromEntries(["x", "y", "depth"].map((name) => [name, Number(byId(name).value)]));
const lengthText = (name, n) => `${format(name === "depth" ? grid.depth[n] : Number(middleOf(name, n).toFixed(2)), 4)} Mm`;
const placeText = (name, point) => `${name}${name === "depth" ? "" : " ="} ${lengthText(name, point[name])}`;
// The axis along the cut, and the one across it. The y flow of a cell vanishes in the plane y = 0, so it is cut along y.
const cutAxes = (name) => (name === "y" ? ["y", "x"] : ["x", "y"]);

function movePoint(to) {
  for (const [name, n] of Object.entries(to)) byId(name).value = n; // A slider keeps it within its range.
  draw();
}

// The result, its model and their difference are read out together, under each of their pictures.
function readOut({ member, model, component, name }, point) {
  const place = ["x", "y", "depth"].map((axis) => placeText(axis, point)).join(", ");
  const value = (cube) => toPlace(cube.flow(component, point.depth, point.y, point.x), (model ?? member).decimals[component][point.depth]);
  const text = model
    ? `result ${value(member)}, model ${value(model)}, difference ${value(model.difference)} ${units} at ${place}`
    : `${name} flow ${value(member)} ${units} at ${place}`;
  for (const line of byId(model ? "models" : "flow").querySelectorAll(".readout")) line.textContent = text;
}

// `pointAt` gives the indices that a place in the axes decides. Pointing reads there, and a click or a tap moves the point.
function makeReadable(axes, view, pointAt) {
  readOut(view, view.point);
  onPointer(axes, "pointermove", (...place) => readOut(view, { ...view.point, ...pointAt(...place) }));
  onPointer(axes, "pointerleave", () => readOut(view, chosenPoint()));
  onPointer(axes, "click", (...place) => movePoint(pointAt(...place)));
}

function moveByKey(event) {
  const isCut = event.currentTarget.parentNode.id.endsWith("cut");
  const across = isCut ? cutAxes(grid.component[byId("component").value])[0] : "x";
  const [upright, up] = isCut ? ["depth", -1] : ["y", 1];
  const move = { ArrowLeft: [across, -1], ArrowRight: [across, 1], ArrowUp: [upright, up], ArrowDown: [upright, -up] }[event.key];
  if (!move || event.altKey || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  movePoint({ [move[0]]: chosenPoint()[move[0]] + move[1] });
}

function drawMap(view, figure) {
  const { member, cube, component, depth, name, point } = view;
  const aspect = (grid.y.to - grid.y.from) / (grid.x.to - grid.x.from);
  const axes = frame(figure, along("x"), along("y"), { aspect: Math.min(Math.max(aspect, 0.25), 2), colourBar: true });
  const colour = colourScale(axes, colours, peakHere(view, component) || 1, `${name} flow (${units})`);
  const upward = (colourAt) => bitmap(rows, columns, (row, column) => colourAt(rows - 1 - row, column));
  fillAxes(axes, upward((row, column) => colour(cube.flow(component, depth, row, column))), "field");
  const veil = (pixel) => (member.gap?.[pixel] ? "#0008" : member.near_edge?.[pixel] ? "#8884" : "#0000");
  fillAxes(axes, upward((row, column) => veil(row * columns + column)), "veil");
  legend(figure, [...(view.title ? [{ label: view.title }] : []), ...drawArrows(axes, view)]);
  const [x, y] = ["x", "y"].map((axis) => axes[axis](middleOf(axis, point[axis])));
  const d = cutAxes(name)[0] === "x" ? `M0 ${y}H${axes.width}` : `M${x} 0V${axes.height}`;
  shape(axes.inner, "path", { d, stroke: "#111", "stroke-dasharray": "6 4", class: "cut-line" });
  markPoint(axes, x, y);
  makeReadable(axes, view, (right, down) => ({ x: Math.floor(right * columns), y: rows - 1 - Math.floor(down * rows) }));
}

function drawCut(view, figure) {
  const { member, cube, component, name, marks, point } = view;
  const [across, fixed] = cutAxes(name);
  const pixelAt = (n) => ({ ...point, [across]: n });
  const valueAt = (one, depth, n) => one.flow(component, depth, pixelAt(n).y, pixelAt(n).x);
  // Unreliable depths are often the fastest and the most, and on their scale the others would be lost.
  const sound = grid.depth.map((_, depth) => depth).filter((depth) => !marks.shaded?.[depth] || !marks.shaded.includes(false));
  const speeds = (one) => sound.flatMap((depth) => Array.from({ length: grid[across].count }, (_, n) => Math.abs(valueAt(one, depth, n)) || 0));
  const limit = byId("one-scale").checked ? overallPeak(view, component) : Math.max(...view.cubes.flatMap(speeds));
  const shown = byId("all-depths").checked ? [0, grid.depth.length - 1] : [...sound, point.depth];
  const [top, bottom] = [LAYERS[Math.min(...shown)], LAYERS[Math.max(...shown) + 1]];
  const axes = frame(figure, along(across), { from: bottom, to: top, label: "depth (Mm)" }, { aspect: 0.5, colourBar: true, leastHeight: 160 });
  const colour = colourScale(axes, colours, limit || 1, `${name} flow (${units})`);
  const depthAt = (down) => Math.max(LAYERS.findIndex((border) => border > top + down * (bottom - top)) - 1, 0);
  const lines = 256; // Depths may be uneven, so each line of the picture looks its own up.
  const depthOf = Array.from({ length: lines }, (_, line) => depthAt((line + 0.5) / lines));
  fillAxes(axes, bitmap(lines, grid[across].count, (line, n) => colour(valueAt(cube, depthOf[line], n))), "field");
  markDepths(axes, marks, true);
  const bars = (member.inferred?.[component] ?? []).map((flag, n) => (flag ? `M0 ${axes.y(LAYERS[n])}V${axes.y(LAYERS[n + 1])}` : "")).join("");
  shape(axes.inner, "path", { d: bars, stroke: INFERRED.colour, "stroke-width": 10, class: "inferred" });
  legend(figure, [...(view.title ? [{ label: view.title }] : []), { label: `Cut at ${placeText(fixed, point)}` }, ...(bars ? [INFERRED] : [])]);
  markPoint(axes, axes.x(middleOf(across, point[across])), axes.y(marks.chosen));
  makeReadable(axes, view, (right, down) => ({ [across]: Math.floor(right * grid[across].count), depth: depthAt(down) }));
}
