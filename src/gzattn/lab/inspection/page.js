"use strict";

const byId = (id) => document.getElementById(id);
const { first, sequences, pictures, links } = JSON.parse(byId("data").textContent);
const format = (number) => number.toLocaleString("en");
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const middle = (box) => (box.top + box.bottom) / 2;
const linkView = links && new LinkView(...links);
let current = first;

// Text only ever becomes a text node, so it is never parsed as markup.
function append(parent, tag, attributes = {}, text = "") {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return parent.appendChild(node);
}

const kind = (sequence, block) => (sequence.literal[block] ? "literal" : "redundant");

function describe(sequence, block) {
  if (block >= sequence.ratios.length) return `block ${block}: partial, so never literal`;
  const threshold = sequence.thresholds[block]?.toFixed(3) ?? "none";
  const ratio = sequence.ratios[block].toFixed(3);
  return `block ${block}: ${kind(sequence, block)}, ${ratio} (threshold ${threshold})`;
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
  for (const old of document.querySelectorAll(".row")) old.remove();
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
  const sequence = sequences[current];
  const last = sequence.start + sequence.bytes - 1;
  byId("note").textContent = `Bytes ${format(sequence.start)} to ${format(last)}. ${sequence.note}`;
  byId("number").value = current + 1;
  byId("previous").disabled = current === 0;
  byId("next").disabled = current === sequences.length - 1;
  drawMasks(sequence);
  drawText(sequence);
  if (links) linkView.load(sequence);
}

byId("pager").hidden = sequences.length === 1;
byId("total").textContent = format(sequences.length);
byId("number").max = sequences.length;
byId("number").onchange = (event) => show(event.target.value - 1);
byId("previous").onclick = () => show(current - 1);
byId("next").onclick = () => show(current + 1);
document.onkeydown = (event) => {
  const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  const modified = event.altKey || event.ctrlKey || event.metaKey || event.shiftKey;
  if (step && !modified && event.target !== byId("number")) show(current + step);
};
show(first);
