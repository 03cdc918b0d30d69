// Draws slides of cells and images on a canvas that can be zoomed and dragged.

const TYPES = { uint8: Uint8Array, uint16: Uint16Array };
const OFF_THE_MAP = 65535;

function unpack({ type, data }) {
  const text = atob(data);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new TYPES[type](bytes.buffer);
}

/** The x and y of each point in turn, NaN for one that has no place. */
function pointsOf(cloud) {
  cloud.points ??= Float64Array.from(unpack(cloud.codes), (code, i) =>
    code === OFF_THE_MAP ? NaN : cloud.box[0][i % 2] + code * cloud.step,
  );
  return cloud.points;
}

/** A colour as the four bytes of a pixel. */
function pixelOf(red, green, blue) {
  return new Uint32Array(Uint8Array.of(red, green, blue, 255).buffer)[0];
}

function pixelOfHex(hex) {
  return pixelOf(...[1, 3, 5].map((start) => parseInt(hex.slice(start, start + 2), 16)));
}

function boxAround(...boxes) {
  return [Math.min, Math.max].map((pick, end) => [0, 1].map((axis) => pick(...boxes.map((box) => box[end][axis]))));
}

function movedBox([[left, top], [right, bottom]], matrix) {
  const corners = [left, right].flatMap((x) => [top, bottom].map((y) => apply(matrix, x, y)));
  return boxAround(...corners.map((corner) => [corner, corner]));
}

// A matrix is [a, b, c, d, e, f], as a canvas takes it. DOMMatrix would round far-off coordinates to single precision.
const IDENTITY = [1, 0, 0, 1, 0, 0];

function apply([a, b, c, d, e, f], x, y) {
  return [a * x + c * y + e, b * x + d * y + f];
}

function compose(outer, [a, b, c, d, e, f]) {
  const linear = [...outer.slice(0, 4), 0, 0];
  return [...apply(linear, a, b), ...apply(linear, c, d), ...apply(outer, e, f)];
}

function invert([a, b, c, d, e, f]) {
  const linear = [d, -b, -c, a, 0, 0].map((value) => value / (a * d - b * c));
  return [...linear.slice(0, 4), ...apply(linear, -e, -f)];
}

function scaleOf([a, b, c, d]) {
  return Math.sqrt(Math.abs(a * d - b * c));
}

function rotation(angle, mirrored = false) {
  const [cos, sin, sign] = [Math.cos(angle), Math.sin(angle), mirrored ? -1 : 1];
  return [sign * cos, sign * sin, -sin, cos, 0, 0];
}

/** The least-squares rotation, scale and shift from one flat list of points to another, and how well it fits. */
function fitSimilarity(from, to, mirrored = false) {
  const rows = [];
  for (let i = 0; i < from.length; i += 2) if (!Number.isNaN(from[i] + to[i])) rows.push(i);
  const centre = (points) => [0, 1].map((axis) => rows.reduce((sum, i) => sum + points[i + axis], 0) / rows.length);
  const [start, end] = [centre(from), centre(to)];
  let [along, across, spread] = [0, 0, 0];
  for (const i of rows) {
    const [x, y] = [(mirrored ? -1 : 1) * (from[i] - start[0]), from[i + 1] - start[1]];
    const [u, v] = [to[i] - end[0], to[i + 1] - end[1]];
    along += x * u + y * v;
    across += x * v - y * u;
    spread += x * x + y * y;
  }
  const [angle, fit] = [Math.atan2(across, along), Math.hypot(along, across)];
  const linear = rotation(angle, mirrored).map((value) => (value * fit) / spread);
  const matrix = compose([...linear.slice(0, 4), ...end], [1, 0, 0, 1, -start[0], -start[1]]);
  return { matrix, angle, fit, start, end };
}

/** A zoom, and the offset of the view from the middle of the tissue. Viewers that share one move together. */
class Camera {
  viewers = [];
  zoom = 1;
  offset = [0, 0];

  set(zoom, offset) {
    Object.assign(this, { zoom, offset });
    this.viewers.forEach((viewer) => viewer.redraw());
  }
}

/**
 * `scene()` gives the `box` to show, the `layers` from the bottom up, and perhaps `marks(context, toPixels)`.
 * A layer has a `picture`, `lines`, or `points` with their `colors` and `radius`; and perhaps a `matrix`,
 * an `alpha`, and `clip(context, width, height)`, which makes the path within which it shows.
 */
class Viewer {
  constructor(canvas, scene, camera = new Camera(), onClick = null) {
    Object.assign(this, { canvas, scene, camera, onClick, buffer: document.createElement("canvas") });
    camera.viewers.push(this);
    new ResizeObserver(() => this.redraw()).observe(canvas);
    this.listen();
  }

  /** From the scene's coordinates to CSS pixels. */
  matrix(box = this.scene().box) {
    const [width, height] = [this.canvas.clientWidth, this.canvas.clientHeight];
    const sides = [0, 1].map((axis) => box[1][axis] - box[0][axis] || 1);
    const scale = 0.92 * this.camera.zoom * Math.min(width / sides[0], height / sides[1]);
    const centre = [0, 1].map((axis) => (box[0][axis] + box[1][axis]) / 2 + this.camera.offset[axis]);
    return [scale, 0, 0, scale, width / 2 - scale * centre[0], height / 2 - scale * centre[1]];
  }

  zoomBy(factor, [x, y] = [this.canvas.clientWidth / 2, this.canvas.clientHeight / 2]) {
    const zoom = Math.min(Math.max(this.camera.zoom * factor, 0.25), 200);
    const shift = (1 - this.camera.zoom / zoom) / this.matrix()[0];
    const fromMiddle = [x - this.canvas.clientWidth / 2, y - this.canvas.clientHeight / 2];
    this.camera.set(zoom, this.camera.offset.map((value, axis) => value + shift * fromMiddle[axis]));
  }

  listen() {
    const { canvas, camera } = this;
    const place = (event) => {
      const { left, top } = canvas.getBoundingClientRect();
      return [event.clientX - left, event.clientY - top];
    };
    let drag = null;
    canvas.addEventListener("pointerdown", (event) => {
      if (event.button !== 0) return;
      drag = { from: place(event), offset: camera.offset, moved: false };
      canvas.setPointerCapture(event.pointerId);
    });
    canvas.addEventListener("pointermove", (event) => {
      if (!drag) return;
      const moves = place(event).map((value, axis) => value - drag.from[axis]);
      drag.moved ||= Math.hypot(...moves) > 4;
      const scale = this.matrix()[0];
      if (drag.moved) camera.set(camera.zoom, drag.offset.map((value, axis) => value - moves[axis] / scale));
    });
    canvas.addEventListener("pointerup", (event) => {
      if (drag && !drag.moved) this.onClick?.(apply(invert(this.matrix()), ...place(event)));
      drag = null;
    });
    canvas.addEventListener("pointercancel", () => (drag = null));
    canvas.addEventListener("wheel", (event) => {
      // Until a picture is clicked, the wheel scrolls the page past it. A pinch comes with ctrlKey.
      if (document.activeElement !== canvas && !event.ctrlKey) return;
      event.preventDefault();
      this.zoomBy(Math.exp(-Math.max(-30, Math.min(30, event.deltaY)) / 150), place(event));
    }, { passive: false });
    canvas.addEventListener("pointerleave", () => canvas.blur());
    for (const button of canvas.parentElement.querySelectorAll("[data-zoom]")) {
      const factor = Number(button.dataset.zoom);
      button.addEventListener("click", () => (factor ? this.zoomBy(factor) : camera.set(1, [0, 0])));
    }
  }

  redraw() {
    this.request ??= requestAnimationFrame(() => {
      this.request = null;
      if (this.canvas.clientWidth) this.draw();
    });
  }

  draw() {
    const { canvas, buffer } = this;
    // Dots are drawn with hard edges, which two pixels to the screen's one smooth out.
    const density = Math.max(devicePixelRatio, 2);
    const [width, height] = [canvas.clientWidth, canvas.clientHeight];
    const size = { width: Math.round(width * density), height: Math.round(height * density) };
    if (canvas.width !== size.width || canvas.height !== size.height || !this.pixels) {
      [canvas, buffer].forEach((each) => Object.assign(each, size));
      this.pixels = new ImageData(size.width, size.height);
    }
    const context = canvas.getContext("2d");
    context.setTransform(density, 0, 0, density, 0, 0);
    context.clearRect(0, 0, width, height);
    const { box, layers, marks } = this.scene();
    const view = this.matrix(box);
    for (const layer of layers) {
      const matrix = compose(view, layer.matrix ?? IDENTITY);
      context.save();
      context.globalAlpha = layer.alpha ?? 1;
      context.beginPath();
      if (layer.clip) {
        layer.clip(context, width, height);
        context.clip();
      }
      if (layer.picture) this.drawPicture(context, layer.picture, matrix);
      if (layer.lines) drawLines(context, layer, matrix);
      if (layer.points) {
        drawDots(this.pixels, layer, matrix.map((value) => value * density));
        buffer.getContext("2d").putImageData(this.pixels, 0, 0);
        context.drawImage(buffer, 0, 0, width, height);
      }
      context.restore();
    }
    marks?.(context, (x, y) => apply(view, x, y));
  }

  drawPicture(context, picture, matrix) {
    picture.image ??= Object.assign(new Image(), { src: picture.source });
    if (!picture.image.complete) return picture.image.addEventListener("load", () => this.redraw(), { once: true });
    const [[left, top], [right, bottom]] = picture.box;
    context.transform(...compose(matrix, [right - left, 0, 0, bottom - top, left, top]));
    context.drawImage(picture.image, 0, 0, 1, 1);
  }
}

/** Writing pixels is many times faster than a path for each of 100,000 dots. */
function drawDots({ data, width, height }, { points, colors, radius }, matrix) {
  const pixels = new Uint32Array(data.buffer).fill(0);
  const [a, b, c, d, e, f] = matrix;
  const reach = Math.min(Math.max(radius * scaleOf(matrix), 1.2), 40);
  for (let i = 0; i < points.length; i += 2) {
    const x = a * points[i] + c * points[i + 1] + e;
    const y = b * points[i] + d * points[i + 1] + f;
    if (!(x > -reach && y > -reach && x < width + reach && y < height + reach)) continue;
    const color = typeof colors === "number" ? colors : colors[i >> 1];
    const last = Math.min(Math.floor(y + reach), height - 1);
    for (let row = Math.max(Math.ceil(y - reach), 0); row <= last; row++) {
      const half = Math.sqrt(reach * reach - (row - y) ** 2);
      const end = row * width + Math.min(Math.floor(x + half), width - 1);
      for (let at = row * width + Math.max(Math.ceil(x - half), 0); at <= end; at++) pixels[at] = color;
    }
  }
}

function drawLines(context, { lines, halo }, matrix) {
  const points = pointsOf(lines);
  context.beginPath();
  for (let i = 0; i < points.length; i += 2) {
    if (Number.isNaN(points[i])) continue;
    context[Number.isNaN(points[i - 2] ?? NaN) ? "moveTo" : "lineTo"](...apply(matrix, points[i], points[i + 1]));
  }
  if (halo) Object.assign(context, { strokeStyle: "#ffffffb0", lineWidth: 2 }).stroke();
  Object.assign(context, { strokeStyle: "#222222", lineWidth: 0.7 });
  context.stroke();
}
