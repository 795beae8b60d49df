// Added to the end of a report. It lists what is wrong with each plot, and what the pointer shows on it.
addEventListener("load", () => {
  const plots = {};
  let saved;
  // Reading a blob back would have to wait, and the browser does not.
  Blob = class extends Blob {
    constructor(parts, options) {
      super(parts, options);
      saved = parts.join("");
    }
  };
  HTMLAnchorElement.prototype.click = () => {};
  for (const figure of document.querySelectorAll("figure")) {
    const svg = figure.querySelector("svg");
    const all = (selector) => [...svg.querySelectorAll(selector)];
    const frame = svg.getBoundingClientRect();
    const faults = [];
    const texts = all("text").map((text) => [text.textContent, text.getBoundingClientRect()]);
    for (const [name, box] of [...texts, ...all(".line").map((line) => ["a line", line.getBoundingClientRect()])]) {
      if (box.left < frame.left || box.right > frame.right || box.top < frame.top || box.bottom > frame.bottom) {
        faults.push(`${name} is cut off`);
      }
    }
    texts.forEach(([name, a], at) => {
      for (const [other, b] of texts.slice(at + 1)) {
        if (a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom) faults.push(`${name} overlaps ${other}`);
      }
    });
    if (/NaN|inf/.test(svg.innerHTML)) faults.push("a number is not finite");

    // Over the last point of the uppermost line.
    const line = all(".line").at(-1).getBoundingClientRect();
    svg.dispatchEvent(new PointerEvent("pointermove", { clientX: line.right, clientY: line.top }));
    const values = figure.querySelector(".values");
    const hover = values.hidden ? [] : [...values.children].map((row) => row.textContent);
    figure.querySelector("button").click();
    const file = new DOMParser().parseFromString(saved, "image/svg+xml");
    if (file.querySelector("parsererror") || file.querySelectorAll(".line").length !== all(".line").length) {
      faults.push("the saved file is not the plot");
    }
    const [axes, legend] = [".axes text", ".legend text"].map((selector) => all(selector).map((it) => it.textContent));
    plots[figure.dataset.file] = { faults, axes, legend, hover, changes: all(".change").length, simulated: all(".simulated").length };
  }
  const fetched = performance.getEntriesByType("resource").map((entry) => entry.name);
  console.log("seen " + JSON.stringify({ plots, fetched, text: document.body.innerText }) + " seen");
});
