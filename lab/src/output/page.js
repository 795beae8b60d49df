// Shows the values under the pointer, and saves a plot as an SVG file. The page reads well without it.
"use strict";

function quantity(value, unit) {
  const prefixes = {
    rate: [[1e9, " Gbit/s"], [1e6, " Mbit/s"], [1e3, " kbit/s"], [1, " bit/s"]],
    seconds: [[1, " s"], [1e-3, " ms"], [1e-6, " µs"]],
    clock: [[1, " s"]],
    plain: [[1, ""]],
  }[unit];
  const [size, name] = prefixes.find(([size]) => Math.abs(value) >= size) ?? prefixes.at(-1);
  return Number((value / size).toPrecision(unit === "clock" ? 7 : 4)) + name;
}

function share({ start, end, log }, value) {
  const scaled = log ? Math.log : Number;
  return (scaled(value) - scaled(start)) / (scaled(end) - scaled(start));
}

function element(parent, tag, properties) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

// The point of each line at the x that is nearest to `wanted`, which is in the plot's own pixels.
function readings(plot, place, wanted) {
  const nearest = (points, to) =>
    points.reduce((best, point) => (Math.abs(place(point[0]) - to) < Math.abs(place(best[0]) - to) ? point : best));
  const lines = plot.lines.filter((line) => line.runs.length > 0);
  if (lines.length === 0) return null;
  let x = nearest(lines.map((line) => nearest(line.runs.flat(), wanted)), wanted)[0];
  // A level stretch has points only at its ends.
  const level = (line, at) =>
    line.runs.flatMap((run) => run.filter((point, i) => point[1] === run[i + 1]?.[1] && point[0] < at && at < run[i + 1][0]))[0];
  if (plot.steps.length === 0 && !plot.x.log && Math.abs(place(x) - wanted) > 4) {
    const between = plot.x.start + ((wanted - plot.box[0]) / (plot.box[2] - plot.box[0])) * (plot.x.end - plot.x.start);
    if (lines.some((line) => level(line, between))) x = Number(between.toPrecision(3));
  }
  const rows = lines.flatMap((line) => {
    const near = nearest(line.runs.flat(), place(x));
    const point = Math.abs(place(near[0]) - place(x)) <= 1.5 ? near : plot.steps.length === 0 && level(line, x);
    return point ? [{ line, value: point[1] }] : [];
  });
  return { x, rows };
}

for (const figure of document.querySelectorAll("figure")) {
  const svg = figure.querySelector("svg");
  const plot = JSON.parse(figure.querySelector("script").textContent);
  const [left, top, right, bottom] = plot.box;
  const place = (x) => left + share(plot.x, x) * (right - left);
  const cursor = element(figure, "div", { className: "cursor", hidden: true });
  const values = element(figure, "div", { className: "values", hidden: true });

  element(figure, "button", { textContent: "Save as SVG" }).addEventListener("click", () => {
    const file = new Blob([new XMLSerializer().serializeToString(svg)], { type: "image/svg+xml" });
    Object.assign(document.createElement("a"), { href: URL.createObjectURL(file), download: figure.dataset.file }).click();
  });
  svg.addEventListener("pointerleave", () => (cursor.hidden = values.hidden = true));
  svg.addEventListener("pointermove", (event) => {
    const frame = svg.getBoundingClientRect();
    const zoom = frame.width / svg.viewBox.baseVal.width;
    const wanted = Math.min(Math.max((event.clientX - frame.left) / zoom, left), right);
    const found = readings(plot, place, wanted);
    cursor.hidden = values.hidden = !found;
    if (!found) return;
    const step = plot.steps.find(([at]) => Math.abs(place(at) - place(found.x)) < 0.01);
    values.replaceChildren();
    element(values, "b", { textContent: step ? step[1] : quantity(found.x, plot.x.unit) });
    for (const { line, value } of found.rows.slice(0, 24)) {
      const row = element(values, "div");
      element(row, "i").style.background = line.colour;
      row.append((line.label ? line.label + ": " : "") + quantity(value, plot.y.unit));
    }
    for (const [time, what] of plot.changes.filter(([time]) => Math.abs(place(time) - wanted) < 5).slice(0, 5)) {
      element(values, "div", { textContent: `changed at ${quantity(time, "clock")}: ${what}` });
    }
    const at = place(found.x) * zoom;
    Object.assign(cursor.style, { left: `${at}px`, top: `${top * zoom}px`, height: `${(bottom - top) * zoom}px` });
    const beside = at > frame.width / 2 ? Math.max(at - 10 - values.offsetWidth, 0) : at + 10;
    Object.assign(values.style, { left: `${beside}px`, top: `${top * zoom}px` });
  });
}
