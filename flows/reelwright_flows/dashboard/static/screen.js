// Draws a stacked picture (before above after above mask) with a wipe, zoom and overlays.

const MASK_COLOUR = "#ff3d8b";
const MOST_ZOOM = 16;
const DIFFERENCE_DOUBLINGS = 2;
// Screen pixels from the wipe within which a drag takes it, and does not move a zoomed picture.
const GRIP = 24;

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
  #layer = document.createElement("canvas");

  constructor(canvas, onChange) {
    this.canvas = canvas;
    this.onChange = onChange;
    new ResizeObserver(() => this.set({})).observe(canvas);
    canvas.onpointerdown = (event) => this.#drag(event);
    canvas.onwheel = (event) => {
      event.preventDefault();
      this.#zoomAt(event, this.zoom * (event.deltaY < 0 ? 1.25 : 0.8));
    };
  }

  show(picture) {
    this.#picture = picture;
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
    return [this.#picture.videoWidth || this.#picture.width, (this.#picture.videoHeight || this.#picture.height) / 3];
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
    const [width, height] = this.#size();
    const place = this.#place();
    const paint = (row) => context.drawImage(this.#picture, 0, row * height, width, height, ...place);
    context.imageSmoothingEnabled = this.zoom === 1 || place[2] < 3 * width;
    paint(1);
    if (this.compares && this.difference) {
      context.globalCompositeOperation = "difference";
      paint(0);
      context.globalCompositeOperation = "lighter";
      for (let pass = 0; pass < DIFFERENCE_DOUBLINGS; pass++) context.drawImage(canvas, 0, 0);
    } else if (this.compares) {
      context.save();
      context.rect(0, 0, this.#wipeX(), canvas.height);
      context.clip();
      paint(0);
      context.restore();
    }
    if (this.mask) this.#drawMask(context, place);
    if (this.compares && !this.difference) this.#drawWipe(context);
  }

  // Darkens the repaired pixels, then lights them in the mask's colour, so that they show on black and on white.
  #drawMask(context, place) {
    const [width, height] = this.#size();
    const layer = Object.assign(this.#layer, { width, height }).getContext("2d");
    for (const [tint, colour, blend] of [["difference", "#fff", "multiply"], ["multiply", MASK_COLOUR, "lighter"]]) {
      layer.globalCompositeOperation = "copy";
      layer.drawImage(this.#picture, 0, -2 * height);
      Object.assign(layer, { globalCompositeOperation: tint, fillStyle: colour }).fillRect(0, 0, width, height);
      Object.assign(context, { globalCompositeOperation: blend, globalAlpha: 0.65 }).drawImage(this.#layer, ...place);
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

  #drag(start) {
    if (!this.#picture || start.button) return;
    const { canvas } = this;
    const wiping = this.zoom === 1 || Math.abs(start.offsetX - this.#wipeX() / devicePixelRatio) < GRIP;
    canvas.setPointerCapture(start.pointerId);
    canvas.onpointermove = (event) => {
      const [left, width] = this.#wipeSpan();
      if (wiping) this.set({ wipe: (event.offsetX * devicePixelRatio - left) / width });
      else this.pan(-event.movementX / canvas.clientWidth, -event.movementY / canvas.clientHeight);
    };
    canvas.onpointermove(start);
    canvas.onlostpointercapture = () => (canvas.onpointermove = null);
  }

  // Keeps the point under the pointer where it is.
  #zoomAt(event, zoom) {
    const [x, y] = [event.offsetX / this.canvas.clientWidth - 0.5, event.offsetY / this.canvas.clientHeight - 0.5];
    const grown = clamp(zoom, 1, MOST_ZOOM) / this.zoom - 1;
    this.set({ zoom });
    this.pan(x * grown, y * grown);
  }
}
