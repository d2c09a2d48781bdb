"use strict";

const byId = (id) => document.getElementById(id);
const { first, sequences, pictures, links } = JSON.parse(byId("data").textContent);
const PLOT = { left: 40, right: 490, top: 8, bottom: 148 };
const format = (number) => number.toLocaleString("en");
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const middle = (box) => (box.top + box.bottom) / 2;
const linkView = links && new LinkView(...links);
let current = first;

// Text only ever becomes a text node, so it is never parsed as markup.
function append(parent, tag, attributes = {}, text = "") {
  const node = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return parent.appendChild(node);
}

const kind = (sequence, block) => (sequence.literal[block] ? "literal" : "redundant");
const blockX = (sequence, block) =>
  PLOT.left + ((block + 0.5) / sequence.blocks.length) * (PLOT.right - PLOT.left);

function describe(sequence, block) {
  if (block >= sequence.ratios.length) return `block ${block}: partial, so never literal`;
  const threshold = sequence.thresholds[block]?.toFixed(3) ?? "none";
  const ratio = sequence.ratios[block].toFixed(3);
  return `block ${block}: ${kind(sequence, block)}, ${ratio} (threshold ${threshold})`;
}

function drawRatios(sequence) {
  const svg = byId("ratios");
  const { ratios, thresholds, blocks } = sequence;
  svg.replaceChildren();
  if (!ratios.length) {
    append(svg, "text", { x: 0, y: 20 }, "The sequence is shorter than one block.");
    return;
  }
  const low = Math.floor(Math.min(...ratios) * 50 - 0.5) / 50;
  const high = Math.ceil(Math.max(...ratios) * 50 + 0.5) / 50;
  const y = (value) => PLOT.bottom - ((value - low) / (high - low)) * (PLOT.bottom - PLOT.top);
  for (const value of [low, (low + high) / 2, high]) {
    append(svg, "line", { class: "grid", x1: PLOT.left, x2: PLOT.right, y1: y(value), y2: y(value) });
    append(svg, "text", { x: PLOT.left - 6, y: y(value) + 4, "text-anchor": "end" }, value.toFixed(2));
  }
  for (let block = 0; block < blocks.length; block += Math.ceil(blocks.length / 8)) {
    append(svg, "text", { x: blockX(sequence, block), y: 165, "text-anchor": "middle" }, block);
  }
  const points = [];
  ratios.forEach((ratio, block) => {
    const [x, threshold] = [blockX(sequence, block), thresholds[block]];
    const mark = append(svg, "g", { class: kind(sequence, block) });
    append(mark, "title", {}, describe(sequence, block));
    append(mark, "circle", { cx: x, cy: y(ratio), r: ratios.length > 256 ? 1 : 2.6 });
    if (threshold === null) return;
    append(mark, "line", { x1: x, x2: x, y1: y(threshold), y2: y(ratio) });
    for (const side of [-0.5, 0.5]) points.push(blockX(sequence, block + side), y(threshold));
  });
  append(svg, "polyline", { class: "threshold", points: points.join(" ") });
}

function drawMasks(sequence) {
  byId("masks").replaceChildren();
  for (const { title, caption, picture } of sequence.masks) {
    const figure = append(byId("masks"), "figure");
    append(append(figure, "figcaption", {}, `${title} `), "small", {}, caption);
    const frame = append(figure, "div", { class: "picture" });
    append(frame, "img", { src: pictures[picture], alt: `${title}: ${caption}` });
  }
}

function mark(sequence, block) {
  for (const old of document.querySelectorAll(".row, .marker")) old.remove();
  const x = blockX(sequence, block);
  if (!links) append(byId("ratios"), "line", { class: "marker", x1: x, x2: x, y1: PLOT.top, y2: PLOT.bottom });
  const step = 100 / sequence.blocks.length;
  for (const frame of document.querySelectorAll(".picture")) {
    const row = append(frame, "div", { class: "row" });
    Object.assign(row.style, { top: `${block * step}%`, height: `${step}%` });
  }
}

function drawText(sequence) {
  byId("text").replaceChildren();
  sequence.blocks.forEach((text, block) => {
    if (links) return append(byId("text"), "span", {}, text);
    const attributes = { class: kind(sequence, block), title: describe(sequence, block) };
    append(byId("text"), "span", attributes, text).onpointerenter = () => mark(sequence, block);
  });
}

function show(index) {
  current = clamp(Math.trunc(index) || 0, 0, sequences.length - 1);
  byId("current").setAttribute("x", current);
  const sequence = sequences[current];
  const last = sequence.start + sequence.bytes - 1;
  byId("note").textContent = `Bytes ${format(sequence.start)} to ${format(last)}. ${sequence.note}`;
  byId("number").value = current + 1;
  byId("previous").disabled = current === 0;
  byId("next").disabled = current === sequences.length - 1;
  drawMasks(sequence);
  drawText(sequence);
  if (links) linkView.load(sequence);
  else drawRatios(sequence);
}

byId("overview").setAttribute("viewBox", `0 0 ${sequences.length} 1`);
sequences.forEach(({ share: height }, x) => {
  append(byId("overview"), "rect", { class: "literal", x, y: 1 - height, width: 0.85, height });
});
append(byId("overview"), "rect", { id: "current", width: 0.85, height: 1 });
byId("pager").hidden = sequences.length === 1;
byId("total").textContent = format(sequences.length);
byId("number").max = sequences.length;
byId("number").onchange = (event) => show(event.target.value - 1);
byId("previous").onclick = () => show(current - 1);
byId("next").onclick = () => show(current + 1);
byId("overview").onclick = (event) => {
  const { left, width } = byId("overview").getBoundingClientRect();
  show(((event.clientX - left) / width) * sequences.length);
};
document.onkeydown = (event) => {
  const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  const modified = event.altKey || event.ctrlKey || event.metaKey || event.shiftKey;
  if (step && !modified && event.target !== byId("number")) show(current + step);
};
show(first);
