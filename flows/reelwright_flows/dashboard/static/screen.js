// Draws a stacked picture (before above after above mask) with a wipe, zoom and overlays.

const MASK_COLOUR = "#ff3d8b";
const MOST_ZOOM = 16;
const DIFFERENCE_GAIN = 4;
// The rows of a stacked picture. Only a clip has the last.
const [BEFORE, AFTER, MASK, DIFFERENCE] = [0, 1, 2, 3];
// Scrolling this far doubles the zoom, in one notch or in a trackpad's many small steps. A pinch reports less.
const DOUBLING_PIXELS = 320;
const PINCH_GAIN = 4;
const LINE_PIXELS = 33;
// Screen pixels from the wipe within which a drag takes it, and does not move a zoomed picture.
const GRIP = 24;
// Screen pixels that a click may move and still be no drag.
const TREMOR = 3;

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export class Screen {
  wipe = 0.5;
  zoom = 1;
  mask = false;
  difference = false;
  compares = true;
  aspect = null;
  #centre = [0.5, 0.5];
  #picture = null;
  #rows = 3;
  #layer = document.createElement("canvas");
  #fingers = new Map();

  constructor(canvas, marks, onChange) {
    this.marks = marks;
    this.canvas = canvas;
    this.onChange = onChange;
    new ResizeObserver(() => this.set({})).observe(canvas);
    canvas.onpointerdown = (event) => this.#press(event);
    canvas.onpointermove = (event) => this.#drag(event);
    canvas.onpointerup = (event) => this.#release(event);
    canvas.onlostpointercapture = (event) => this.#fingers.delete(event.pointerId);
    canvas.onwheel = (event) => {
      event.preventDefault();
      const pixels = event.deltaY * (event.deltaMode ? LINE_PIXELS : 1) * (event.ctrlKey ? PINCH_GAIN : 1);
      this.#zoomAt(event, this.zoom * 2 ** clamp(-pixels / DOUBLING_PIXELS, -0.5, 0.5));
    };
  }

  // Keeps a copy: a video moves on between two reads of it.
  show(picture, kind) {
    const width = picture.videoWidth ?? picture.displayWidth ?? picture.width;
    const height = picture.videoHeight ?? picture.displayHeight ?? picture.height;
    this.#picture = Object.assign(this.#picture ?? document.createElement("canvas"), { width, height });
    this.#picture.getContext("2d").drawImage(picture, 0, 0);
    this.#rows = kind === "clip" ? 4 : 3;
    this.#draw();
  }

  set(changes) {
    Object.assign(this, changes);
    this.wipe = clamp(this.wipe, 0, 1);
    this.zoom = clamp(this.zoom, 1, MOST_ZOOM);
    this.#draw();
    this.onChange(this);
  }

  // By fractions of the screen.
  pan(x, y) {
    if (!this.#picture) return;
    const [, , width, height] = this.#place();
    this.#centre = [this.#centre[0] + (x * this.canvas.width) / width, this.#centre[1] + (y * this.canvas.height) / height];
    this.#draw();
  }

  #size() {
    return [this.#picture.width, this.#picture.height / this.#rows];
  }

  // Where the whole picture lies on the canvas: left, top, width and height.
  #place() {
    const room = [this.canvas.width, this.canvas.height];
    const aspect = this.aspect ?? this.#size()[0] / this.#size()[1];
    const width = Math.min(room[0], room[1] * aspect) * this.zoom;
    const size = [width, width / aspect];
    this.#centre = this.#centre.map((value, axis) => {
      const margin = Math.min(room[axis] / size[axis], 1) / 2;
      return clamp(value, margin, 1 - margin);
    });
    return [...size.map((length, axis) => room[axis] / 2 - length * this.#centre[axis]), ...size];
  }

  #wipeSpan() {
    const [left, , width] = this.#place();
    return [Math.max(left, 0), Math.min(width, this.canvas.width)];
  }

  #wipeX() {
    const [left, width] = this.#wipeSpan();
    return Math.round(left + this.wipe * width);
  }

  #draw() {
    if (!this.#picture) return;
    const { canvas } = this;
    canvas.width = canvas.clientWidth * devicePixelRatio;
    canvas.height = canvas.clientHeight * devicePixelRatio;
    const context = canvas.getContext("2d");
    const place = this.#place();
    this.marks.place(place.map((length) => length / devicePixelRatio));
    const paint = (layer) => context.drawImage(layer.canvas, ...place);
    context.imageSmoothingEnabled = this.zoom === 1 || place[2] < 3 * this.#size()[0];
    paint(this.compares && this.difference ? this.#difference() : this.#row(AFTER));
    if (this.compares && !this.difference) {
      context.save();
      context.rect(0, 0, this.#wipeX(), canvas.height);
      context.clip();
      paint(this.#row(BEFORE));
      context.restore();
    }
    if (this.mask) this.#drawMask(context, place);
    if (this.compares && !this.difference) this.#drawWipe(context);
  }

  // One row by itself, at its own size. Scaled straight from the stack, it would take on its neighbours' edges.
  #row(row) {
    const [width, height] = this.#size();
    const layer = Object.assign(this.#layer, { width, height }).getContext("2d");
    layer.drawImage(this.#picture, 0, -row * height);
    return layer;
  }

  #difference() {
    if (this.#rows > DIFFERENCE) return this.#row(DIFFERENCE);
    const layer = this.#row(AFTER);
    Object.assign(layer, { globalCompositeOperation: "difference" }).drawImage(this.#picture, 0, 0);
    layer.globalCompositeOperation = "lighter";
    for (let gain = 1; gain < DIFFERENCE_GAIN; gain *= 2) layer.drawImage(layer.canvas, 0, 0);
    return layer;
  }

  // Darkens the repaired pixels, then lights them in the mask's colour, so that they show on black and on white.
  #drawMask(context, place) {
    for (const [tint, colour, blend] of [["difference", "#fff", "multiply"], ["multiply", MASK_COLOUR, "lighter"]]) {
      const layer = Object.assign(this.#row(MASK), { globalCompositeOperation: tint, fillStyle: colour });
      layer.fillRect(0, 0, ...this.#size());
      Object.assign(context, { globalCompositeOperation: blend, globalAlpha: 0.65 }).drawImage(layer.canvas, ...place);
    }
    Object.assign(context, { globalCompositeOperation: "source-over", globalAlpha: 1 });
  }

  #drawWipe(context) {
    const [x, unit] = [this.#wipeX(), devicePixelRatio];
    Object.assign(context, { fillStyle: "#fff", shadowColor: "#000", shadowBlur: 3 * unit });
    context.fillRect(x, 0, unit, this.canvas.height);
    context.beginPath();
    context.roundRect(x - 3 * unit, this.canvas.height / 2 - 20 * unit, 7 * unit, 40 * unit, 4 * unit);
    context.fill();
  }

  #press(event) {
    if (!this.#picture || event.button) return;
    const wiping = this.zoom === 1 || Math.abs(event.offsetX - this.#wipeX() / devicePixelRatio) < GRIP;
    this.canvas.setPointerCapture(event.pointerId);
    for (const other of this.#fingers.values()) Object.assign(other, { wiping: false, start: null });
    const alone = !this.#fingers.size;
    this.#fingers.set(event.pointerId, { x: event.offsetX, y: event.offsetY, wiping: wiping && alone, start: alone && event });
  }

  #release(event) {
    const { start, moved } = this.#fingers.get(event.pointerId) ?? {};
    if (!start) return;
    if (this.marks.tool) this.marks.draw(start, event, true);
    else if (!moved && this.marks.hover(event)) this.marks.tap(event);
    else this.#drag(event, true);
  }

  #drag(event, last = false) {
    const { pointerId, offsetX: x, offsetY: y } = event;
    const finger = this.#fingers.get(pointerId);
    this.canvas.classList.toggle("pointing", !finger?.moved && this.marks.hover(event));
    if (!finger) return;
    finger.moved ||= Math.hypot(x - finger.x, y - finger.y) > TREMOR;
    if (!finger.moved && !last) return;
    const other = [...this.#fingers.values()].find((each) => each !== finger);
    const [left, width] = this.#wipeSpan();
    if (other) {
      const spread = Math.hypot(x - other.x, y - other.y) / Math.max(Math.hypot(finger.x - other.x, finger.y - other.y), 1);
      this.#zoomAt({ offsetX: (x + other.x) / 2, offsetY: (y + other.y) / 2 }, this.zoom * spread);
    } else if (this.marks.tool && finger.start) this.marks.draw(finger.start, event, false);
    else if (finger.wiping) this.set({ wipe: (x * devicePixelRatio - left) / width });
    else this.pan((finger.x - x) / this.canvas.clientWidth, (finger.y - y) / this.canvas.clientHeight);
    Object.assign(finger, { x, y });
  }

  // Keeps the point under the pointer where it is.
  #zoomAt(event, zoom) {
    const [x, y] = [event.offsetX / this.canvas.clientWidth - 0.5, event.offsetY / this.canvas.clientHeight - 0.5];
    const grown = clamp(zoom, 1, MOST_ZOOM) / this.zoom - 1;
    this.set({ zoom });
    this.pan(x * grown, y * grown);
  }
}
