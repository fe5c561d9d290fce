"use strict";
// Names reach the page only as text nodes, never as markup.
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const scrubber = byId("scrubber");
const lastStep = data.steps.length - 1;
const plotArea = { x: 62, y: 6, width: 370, height: 350 };
const millisecondsPerStep = 33;

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}
const html = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const effectOf = (gaussian) => data.effects[gaussian];
const isPlayed = data.earned.length > 0;

// With one axis, the vertical direction shows activation instead.
const activationAxis = { name: "highest activation", ticks: [[0.05, "0"], [0.9, "1"]], domain: [-1, 2] };
const across = (fraction) => fraction * plotArea.width;
const up = (fraction) => (1 - fraction) * plotArea.height;

function chosenAxes() {
  const [i, j] = [byId("x-axis").selectedIndex, byId("y-axis").selectedIndex];
  const isFlat = i === j;
  return { i, j, isFlat, x: data.axes[i], y: isFlat ? activationAxis : data.axes[j] };
}
const centreOf = (k, { x, y, isFlat }) => ({ x: across(x.centres[k]), y: up(isFlat ? 0.9 : y.centres[k]) });
const stateAt = (step, { x, y, isFlat }) => [across(x.path[step]), up(isFlat ? 0.05 : y.path[step])];

function outline(k, { i, j, x, y, isFlat }) {
  const phase = Math.acos(data.correlations[k][i][j]);
  return Array.from({ length: 73 }, (_, n) => {
    const angle = (n * Math.PI) / 36;
    const offset = n / 12 - 3;
    return isFlat
      ? [across(x.centres[k] + x.spreads[k] * offset), up(0.05 + 0.85 * Math.exp(-offset * offset))]
      : [across(x.centres[k] + x.spreads[k] * Math.cos(angle)), up(y.centres[k] + y.spreads[k] * Math.cos(angle - phase))];
  });
}

// Centres crowd together, so a label goes on the outline. It takes the outermost free point.
function labelPlace(k, axes, taken) {
  const points = outline(k, axes);
  const centre = centreOf(k, axes);
  const isFree = ([x, y]) => x > 18 && x < plotArea.width - 18 && y > 10 && y < plotArea.height - 10
    && taken.every(([otherX, otherY]) => Math.abs(x - otherX) > 40 || Math.abs(y - otherY) > 16);
  const fromMiddle = ([x, y]) => Math.hypot(x - across(0.5), y - up(0.5));
  const candidates = axes.isFlat ? points.slice(24, 49) : points.sort((a, b) => fromMiddle(b) - fromMiddle(a));
  return candidates.find(isFree) ?? [centre.x + 20, centre.y - 12];
}

function drawMapBackground() {
  const axes = chosenAxes();
  const { x, y } = axes;
  const centred = { "text-anchor": "middle", "dominant-baseline": "central" };
  const crowding = Math.max(1, data.effects.length / 20);
  const bottom = plotArea.y + plotArea.height;
  const trail = data.steps.map((_, step) => stateAt(step, axes));
  const area = svg("svg", { ...plotArea, ...centred },
    ...data.effects.map((_, k) => svg("text", {
      ...centreOf(k, axes), fill: effectOf(k).colour, opacity: 0.55, style: `font-size: ${10 / crowding ** 0.2}px`,
    }, effectOf(k).glyph)),
    svg("rect", {
      x: across(x.domain[0]), y: up(y.domain[1]), fill: "none", stroke: "black", "stroke-dasharray": "5 3",
      width: across(x.domain[1] - x.domain[0]), height: up(y.domain[0]) - up(y.domain[1]),
    }),
    ...(isPlayed
      ? [svg("polyline", { points: trail.join(" "), fill: "none", stroke: "#666" })]
      : trail.map(([cx, cy]) => svg("circle", { cx, cy, r: 1.5, fill: "#666" }))),
    svg("g", { id: "now" }));
  byId("map").replaceChildren(
    area,
    svg("rect", { ...plotArea, fill: "none", stroke: "#888" }),
    ...x.ticks.map(([at, text]) => svg("text", { x: plotArea.x + across(at), y: bottom + 12, ...centred }, text)),
    ...y.ticks.map(([at, text]) => svg("text", { ...centred, x: plotArea.x - 5, y: plotArea.y + up(at), "text-anchor": "end" }, text)),
    svg("text", { x: plotArea.x + across(0.5), y: bottom + 32, ...centred }, x.name),
    svg("text", { transform: `translate(9 ${plotArea.y + up(0.5)}) rotate(-90)`, ...centred }, y.name));
}

function drawActiveGaussians(step) {
  const axes = chosenAxes();
  const active = data.steps[step].drawn;
  const [cx, cy] = stateAt(step, axes);
  const places = [];
  for (const { index } of active) places.push(labelPlace(index, axes, [[cx, cy], ...places]));
  byId("now").replaceChildren(
    ...active.map(({ index, length }) => svg("polyline", {
      points: outline(index, axes).join(" "), "data-gaussian": index, stroke: effectOf(index).colour, fill: effectOf(index).colour,
      "stroke-width": 0.8 + 2.5 * Math.abs(length), "fill-opacity": 0.03 + 0.12 * Math.abs(length),
    })),
    ...active.flatMap(({ index }, rank) => {
      const { x, y } = centreOf(index, axes);
      const [x2, y2] = places[rank];
      const { colour, glyph: shape } = effectOf(index);
      return [
        svg("line", { x1: x, y1: y, x2, y2, stroke: colour, "stroke-width": axes.isFlat ? 0 : 0.8 }),
        svg("text", { x, y, class: "centre", fill: colour }, shape),
        svg("text", { x: x2, y: y2, class: "label" }, `${shape} ${index}`),
      ];
    }),
    svg("circle", { id: "state", cx, cy, r: 5.5, fill: "white", stroke: "black", "stroke-width": 2.5 }));
}

function barOf(length, colour) {
  return svg("svg", { viewBox: "-1 0 2 1", preserveAspectRatio: "none" },
    svg("rect", { x: Math.min(length, 0), width: Math.abs(length), height: 1, fill: colour }),
    svg("line", { y2: 1, stroke: "black", "vector-effect": "non-scaling-stroke" }));
}

function contentOf(cell) {
  if (typeof cell === "string") return [cell];
  if ("bar" in cell) return [barOf(cell.bar, cell.colour)];
  return [html("span", { style: `color: ${cell.colour}` }, `${cell.glyph} `), cell.text];
}

function fillTable(id, { rows: [headings, ...rows], strong }) {
  const cellOf = (cell) => html("td", cell.bar === undefined ? {} : { class: "bar" }, ...contentOf(cell));
  byId(id).replaceChildren(
    html("thead", {}, html("tr", {}, ...headings.map((heading) => html("th", {}, heading)))),
    html("tbody", {}, ...rows.map((cells, n) => html("tr", { class: strong.includes(n) ? "strong" : "" }, ...cells.map(cellOf)))));
}

function show() {
  const step = scrubber.valueAsNumber;
  const decision = data.steps[step];
  byId("position").textContent = isPlayed
    ? `Step ${step} of ${lastStep}, reward so far ${data.earned[step]}`
    : `State ${step} of ${lastStep}`;
  byId("headline").textContent = decision.headline;
  byId("familiarity").textContent = decision.familiarity;
  byId("familiarity").classList.toggle("unfamiliar", decision.unfamiliar);
  if (data.frames.length) byId("frame").src = `data:image/webp;base64,${data.frames[step]}`;
  for (const cursor of document.querySelectorAll(".cursor")) cursor.setAttribute("transform", `translate(${step + 0.5})`);
  byId("note").textContent = decision.note;
  for (const id of ["values", "measurements", "active"]) fillTable(id, decision[id]);
  drawActiveGaussians(step);
}

function addLanes() {
  for (const { label, tall, paths } of data.lanes) {
    byId("timeline").append(
      html("span", {}, ...contentOf(label)),
      svg("svg", { class: tall ? "tall" : "", viewBox: `0 0 ${lastStep + 1} 1`, preserveAspectRatio: "none" },
        ...paths.map((path) => svg("path", path)),
        svg("line", { class: "cursor", y2: 1, stroke: "black", "stroke-width": 2, "vector-effect": "non-scaling-stroke" })));
  }
}

let timer = null;
function pause() {
  clearInterval(timer);
  timer = null;
  byId("play").textContent = "Play";
}
function play() {
  if (scrubber.valueAsNumber === lastStep) scrubber.value = 0;
  byId("play").textContent = "Pause";
  timer = setInterval(() => {
    scrubber.stepUp();
    show();
    if (scrubber.valueAsNumber === lastStep) pause();
  }, millisecondsPerStep);
}

["x-axis", "y-axis"].forEach((id, position) => {
  byId(id).append(...data.axes.map((axis) => html("option", {}, axis.name)));
  byId(id).selectedIndex = data.firstAxes[position] ?? data.firstAxes[0];
  byId(id).addEventListener("change", () => { drawMapBackground(); show(); });
});
byId("pickers").hidden = data.axes.length === 1;
byId("frame").hidden = data.frames.length === 0;
byId("no-frames").hidden = data.frames.length > 0;
byId("play").addEventListener("click", () => (timer === null ? play() : pause()));
scrubber.addEventListener("input", () => { pause(); show(); });
scrubber.max = lastStep;
scrubber.value = data.firstStep;
addLanes();
drawMapBackground();
show();
