"use strict";

// Lights up one byte's links. Positions count bytes from the start of the sequence.
// The lights are boxes behind the text, so a long sequence is never laid out again.
class LinkView {
  constructor(blockSize, slots, longestMatch) {
    Object.assign(this, { blockSize, slots, longestMatch, text: byId("text") });
    this.text.onpointermove = (event) => {
      const byte = this.pinned ? null : this.byteAt(event.clientX, event.clientY);
      if (byte !== null && byte !== this.byte) this.select(byte, false);
    };
    this.text.onclick = (event) => {
      const byte = this.byteAt(event.clientX, event.clientY);
      if (byte !== null) this.select(byte, !(this.pinned && byte === this.byte));
    };
    this.text.onkeydown = (event) => this.press(event);
    addEventListener("keydown", ({ key }) => key === "Escape" && this.select(null, false));
    addEventListener("scroll", () => this.signpost());
    new ResizeObserver(() => this.light()).observe(this.text);
  }

  // `packed` is laid out as in page.py.
  async load(sequence) {
    Object.assign(this, { sequence, bytes: null });
    this.select(null, false);
    this.text.ariaBusy = true;
    const packed = Uint8Array.from(atob(sequence.packed), (character) => character.charCodeAt(0));
    const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
    const buffer = await new Response(stream).arrayBuffer();
    if (sequence !== this.sequence) return; // the reader has moved on
    const length = sequence.bytes;
    this.bytes = new Uint8Array(buffer, 0, length);
    this.offsets = new Uint32Array(length + 1); // of each byte's cell in the text shown
    new Uint8Array(buffer, length, length).forEach((width, byte) => {
      this.offsets[byte + 1] = this.offsets[byte] + width;
    });
    this.distances = new DataView(buffer, 2 * length);
    this.shown = sequence.blocks.join("");
    this.spans = [...this.text.children];
    if (this.linksOf(sequence.example).length) this.select(sequence.example, false);
    this.text.ariaBusy = false;
  }

  linksOf(byte) {
    const links = [];
    for (let slot = 0; slot < this.slots; slot++) {
      const distance = this.distances.getInt32(4 * (byte * this.slots + slot), true);
      if (distance < 0) continue;
      const key = byte - distance;
      const most = Math.min(key, this.longestMatch);
      let match = 0;
      while (match < most && this.bytes[byte - match] === this.bytes[key - 1 - match]) match++;
      links.push({ key, match });
    }
    return links;
  }

  // The last byte of a character, which holds all of it.
  owner(byte) {
    while (byte < this.bytes.length - 1 && this.offsets[byte] === this.offsets[byte + 1]) byte++;
    return byte;
  }

  // The rectangles of the characters that hold the bytes from `first` to `last`.
  rectangles(first, last = first) {
    const found = [];
    const size = this.blockSize;
    const stop = first > last ? first : this.owner(last) + 1;
    for (let block = Math.floor(first / size); block * size < stop; block++) {
      const base = this.offsets[block * size];
      const from = this.offsets[Math.max(first, block * size)] - base;
      const to = this.offsets[Math.min(stop, (block + 1) * size)] - base;
      if (from === to) continue;
      const range = new Range();
      range.setStart(this.spans[block].firstChild, from);
      range.setEnd(this.spans[block].firstChild, to);
      found.push(...range.getClientRects());
    }
    return found;
  }

  byteAt(x, y) {
    const caret = document.caretPositionFromPoint?.(x, y) ?? document.caretRangeFromPoint?.(x, y);
    const node = caret?.offsetNode ?? caret?.startContainer;
    const block = this.bytes ? this.spans.indexOf(node?.parentNode) : -1;
    if (block < 0) return null;
    let byte = block * this.blockSize;
    const offset = this.offsets[byte] + (caret.offset ?? caret.startOffset);
    while (byte < this.bytes.length - 1 && this.offsets[byte + 1] <= offset) byte++;
    // The caret lies between two characters, and the point may be on the earlier one.
    const before = Math.max(this.offsets.indexOf(this.offsets[byte]) - 1, 0);
    const under = (box) => box.left <= x && x < box.right && Math.abs(y - middle(box)) < box.height * 0.7;
    return this.rectangles(before).some(under) ? before : byte;
  }

  select(byte, pinned) {
    Object.assign(this, { byte, pinned, visited: 0, rows: [] });
    byId("links").replaceChildren();
    byId("status").textContent = "No byte is chosen.";
    if (byte !== null) {
      const links = this.linksOf(byte);
      const match = Math.max(1, ...links.map((link) => link.match));
      // The byte itself comes first, aligned with its links by the byte that follows it.
      this.rows = [{ key: byte + 1, match }, ...links];
      this.rows.forEach((row, rank) => this.list(row, rank));
      const hex = this.bytes[byte].toString(16).padStart(2, "0");
      const count = `${links.length || "no"} link${links.length === 1 ? "" : "s"}`;
      const place = format(this.sequence.start + byte);
      byId("status").textContent = `Byte ${place} (0x${hex}) has ${count}.${pinned ? " Pinned." : ""}`;
      mark(this.sequence, Math.floor(byte / this.blockSize));
    }
    this.light();
  }

  list({ key, match }, rank) {
    const button = append(append(byId("links"), "li"), "button", rank ? {} : { class: "own" });
    const end = this.bytes.length;
    const part = (from, to) => {
      const [start, stop] = [from, to].map((byte) => this.offsets[clamp(byte, 0, end)]);
      return this.shown.slice(start, stop).replaceAll("\n", "↵").replaceAll("\t", "→");
    };
    const after = this.owner(key) + 1;
    append(button, "span", { class: "rank" }, rank || "");
    const before = append(append(button, "span", { class: "before" }), "span", {}, part(key - 48, key - match));
    append(before, "span", { class: "match" }, part(key - match, key));
    const rest = append(button, "span", { class: "after" });
    append(rest, "span", rank ? { class: "target" } : {}, part(key, after));
    append(rest, "span", {}, part(after, after + 24));
    const facts = rank ? `${format(this.byte - key)} back, match ${match}` : "this byte";
    append(button, "small", {}, facts);
    button.onclick = () => this.visit(rank);
  }

  light() {
    const frame = byId("lights").getBoundingClientRect();
    const measured = (this.rows ?? []).flatMap(({ key, match }, rank) => [
      ["match", rank, this.rectangles(key - match, key - 1)],
      [rank ? "target" : "query", rank, this.rectangles(rank ? key : this.byte)],
    ]);
    byId("lights").replaceChildren();
    for (const [kind, rank, boxes] of measured) {
      for (const { left, top, width, height } of boxes) {
        const name = rank && rank === this.visited ? `${kind} visited` : kind;
        const { style } = append(byId("lights"), "div", { class: name, "data-rank": rank });
        const box = { left: left - frame.left, top: top - frame.top, width, height };
        for (const side in box) style[side] = `${box[side]}px`;
      }
    }
    this.signpost();
  }

  box(rank) {
    const light = byId("lights").querySelector(`[data-rank="${rank}"]:not(.match)`);
    return light?.getBoundingClientRect();
  }

  // On a narrow screen the list covers the bottom of the window.
  floor() {
    const panel = byId("panel");
    return getComputedStyle(panel).position === "fixed" ? panel.getBoundingClientRect().top : innerHeight;
  }

  side(rank) {
    const box = this.box(rank);
    return box?.top < 0 ? "above" : box?.bottom > this.floor() ? "below" : "";
  }

  signpost() {
    const sides = [...byId("links").children].map((item, rank) => [item, this.side(rank)]);
    for (const [item, side] of sides) item.className = side;
  }

  visit(rank) {
    if (!this.pinned) {
      this.select(this.byte, true);
      byId("links").children[rank].firstChild.focus({ preventScroll: true });
    }
    this.visited = rank;
    this.light();
    if (this.side(rank)) scrollBy(0, middle(this.box(rank)) - this.floor() / 2);
  }

  // The byte a line above or below. Without one, the text ends there.
  neighbour(step) {
    this.visit(0); // only a point on the screen can be asked about
    const box = this.box(0);
    const line = parseFloat(getComputedStyle(this.text).lineHeight);
    if (!box) return this.byte + step;
    const y = middle(box) + step * line;
    const shift = y - clamp(y, line, this.floor() - line);
    const scrolled = scrollY;
    scrollBy(0, shift);
    return this.byteAt(box.left + 1, y - (scrollY - scrolled)) ?? this.byte;
  }

  press(event) {
    if (!this.bytes || event.altKey || event.ctrlKey || event.metaKey) return;
    const last = this.bytes.length - 1;
    const from = (move) => (this.byte === null ? 0 : move());
    const move = {
      ArrowLeft: () => from(() => this.byte - 1),
      ArrowRight: () => from(() => this.byte + 1),
      ArrowUp: () => from(() => this.neighbour(-1)),
      ArrowDown: () => from(() => this.neighbour(1)),
      Home: () => 0,
      End: () => last,
    }[event.key];
    if (move) {
      this.select(clamp(move(), 0, last), true);
      this.visit(0);
    } else if (event.key === "Enter" && this.byte !== null) {
      const [visited, count] = [this.visited, this.rows.length];
      this.select(this.byte, true);
      this.visit((visited + (event.shiftKey ? count - 1 : 1)) % count);
    } else return;
    event.preventDefault();
    event.stopPropagation(); // outside the text, the arrow keys turn the page
  }
}
