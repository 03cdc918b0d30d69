// The page's pictures, and the controls that choose what they show.

const report = JSON.parse(document.getElementById("data").textContent);
for (const slide of report.slides) slide.given ??= slide.aligned;

const byId = (id) => document.getElementById(id);
const all = (selector) => [...document.querySelectorAll(selector)];
const element = (tag, properties = {}, ...children) => {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
};

const SIDE_COLORS = { source: pixelOfHex(report.colors.source), target: pixelOfHex(report.colors.target) };
const MISSING = pixelOfHex(report.colors.missing);
const FLICKER_MILLISECONDS = 700;
const CHECKER_PIXELS = 64;

const state = { step: 0, color: null, mode: null, progress: 1, split: 0.5, blink: false, label: null };
const viewers = {};
const onStep = [];

const step = () => report.steps[state.step];
const source = () => report.slides[step().source];
const targets = () => step().targets.map((place) => report.slides[place]);
const redraw = () => Object.values(viewers).forEach((viewer) => viewer.redraw());

/** Each cell's pixel in the scale `name`, or one pixel for all if the slide has no values in it. */
function colorsOf(slide, name, side) {
  if (name === "side") return SIDE_COLORS[side];
  const values = slide.values[name];
  if (!values) return MISSING;
  const { palette, labels } = report.scales[name];
  const singled = labels && name === state.color ? state.label : null;
  if (!values.pixels || values.singled !== singled) {
    const codes = unpack(values);
    const pixels = palette?.map((hex, code) => (singled === null || code === singled ? pixelOfHex(hex) : MISSING));
    values.singled = singled;
    values.pixels = palette
      ? Uint32Array.from(codes, (code) => pixels[code] ?? MISSING)
      : Uint32Array.from({ length: codes.length / 3 }, (_, i) => pixelOf(...codes.subarray(3 * i, 3 * i + 3)));
  }
  return values.pixels;
}

/** A slide where it lies in `place`, "given" or "aligned": its image, or else its cells. */
function layerOf(slide, place, side, { color = state.color, width = 1, ...style } = {}) {
  const { cloud, picture, radius } = slide[place];
  if (slide.is_image) return { picture, ...style };
  return { points: pointsOf(cloud), colors: colorsOf(slide, color, side), radius: radius * width, ...style };
}

const boxOf = (slide, place) => slide[place].cloud.box;
const alignedBox = () => boxAround(...[source(), ...targets()].map((slide) => boxOf(slide, "aligned")));
const backdrops = (alpha = 1) =>
  targets().flatMap(({ aligned: { picture } }) => (picture ? [{ picture, alpha }] : []));

/** The source part of the way from where it was to where it is. It rotates there, and does not pass through itself. */
function movingSource(style) {
  const [slide, t] = [source(), state.progress];
  if (t === 1) return layerOf(slide, "aligned", "source", style);
  if (slide.is_image && t >= 0.5) return layerOf(slide, "aligned", "source", style);
  if (slide.is_image) return layerOf(slide, "given", "source", { ...style, matrix: slide.placement });
  const [given, aligned] = [pointsOf(slide.given.cloud), pointsOf(slide.aligned.cloud)];
  const { angle, start, end } = (slide.motion ??= fitSimilarity(given, aligned));
  const [scale, from] = [slide.placement[0], apply(slide.placement, ...start)];
  const [a, b, c, d] = rotation(-angle);
  const points = new Float64Array(given.length);
  for (let i = 0; i < points.length; i += 2) {
    const [x, y] = [aligned[i] - end[0], aligned[i + 1] - end[1]];
    points[i] = (1 - t) * scale * (given[i] - start[0]) + t * (a * x + c * y);
    points[i + 1] = (1 - t) * scale * (given[i + 1] - start[1]) + t * (b * x + d * y);
  }
  const matrix = [...rotation(t * angle).slice(0, 4), ...from.map((value, axis) => (1 - t) * value + t * end[axis])];
  return { ...layerOf(slide, "aligned", "source", style), points, matrix };
}

function movingBox() {
  if (state.progress === 1) return alignedBox();
  const given = movedBox(boxOf(source(), "given"), source().placement);
  const [before, after] = [boxAround(given, ...targets().map((slide) => boxOf(slide, "aligned"))), alignedBox()];
  return before.map((corner, end) => corner.map((value, axis) => value + state.progress * (after[end][axis] - value)));
}

const CLIPS = {
  swipe: (isSource) => (context, width, height) =>
    context.rect(isSource ? 0 : state.split * width, 0, (isSource ? state.split : 1 - state.split) * width, height),
  checkerboard: (isSource) => (context, width, height) => {
    for (let row = 0; row * CHECKER_PIXELS < height; row++) {
      for (let column = (row + isSource) % 2; column * CHECKER_PIXELS < width; column += 2) {
        context.rect(column * CHECKER_PIXELS, row * CHECKER_PIXELS, CHECKER_PIXELS, CHECKER_PIXELS);
      }
    }
  },
};

const targetLayers = (style) => targets().map((slide) => layerOf(slide, "aligned", "target", style));
/** The target as a pale ground for the source. */
const ground = () => targetLayers({ color: null, alpha: 0.45 });

function mainScene() {
  const { mode, color } = state;
  let [layers, marks] = [[], null];
  if (mode === "side-by-side") {
    layers = [...ground(), movingSource()];
  } else if (mode === "flicker") {
    layers = state.blink ? targetLayers() : [movingSource()];
  } else if (mode === "overlay") {
    const cells = targets().filter((slide) => !slide.is_image);
    const onImage = backdrops().length > 0;
    const below = color === "side" ? { alpha: 0.8, width: 0.85 } : { alpha: 0.35, width: 1.15 };
    if (onImage) below.width *= 0.65;
    let above = source().is_image ? { alpha: 0.5 } : { width: onImage && cells.length ? 0.4 : 0.6 };
    if (!targets().length) above = { width: 1.2 };
    layers = [...backdrops(), ...cells.map((slide) => layerOf(slide, "aligned", "target", below)), movingSource(above)];
  } else {
    layers = [...targetLayers({ clip: CLIPS[mode](false) }), movingSource({ clip: CLIPS[mode](true) })];
    if (mode === "swipe") {
      const { clientWidth, clientHeight } = viewers.main.canvas;
      marks = (context) => context.fillRect(state.split * clientWidth - 1, 0, 2, clientHeight);
    }
  }
  const { borders } = source().aligned;
  if (borders && byId("borders").checked) layers.push({ lines: borders, halo: true });
  return { box: movingBox(), layers, marks };
}

function showLegend(holder, name, onPick = null) {
  const scale = report.scales[name];
  const swatch = (color) => Object.assign(element("i"), { style: `background: ${color}` });
  const parts = [];
  if (name === "side") {
    const sides = { source: source(), target: targets()[0] };
    for (const [side, slide] of Object.entries(sides)) {
      if (slide && !slide.is_image) parts.push(element("span", {}, swatch(report.colors[side]), step().names[side]));
    }
  } else if (scale.labels) {
    scale.labels.forEach((label, code) => {
      const entry = element(onPick ? "button" : "span", {}, swatch(scale.palette[code]), label);
      if (onPick) Object.assign(entry, { onclick: () => onPick(code), ariaPressed: code === state.label });
      parts.push(entry);
    });
  } else if (scale.ends) {
    const bar = swatch(`linear-gradient(to right, ${scale.palette.join()})`);
    parts.push(element("span", { className: "bar" }, scale.ends[0], bar, scale.ends[1]));
  }
  holder.replaceChildren(...parts);
}

function showColor(name, label = null) {
  Object.assign(state, { color: name, label });
  byId("color-note").textContent = report.scales[name].note;
  showLegend(byId("legend"), name, (code) => showColor(name, code === label ? null : code));
  redraw();
}

function showCaptions() {
  const { source: first, target: second } = step().names;
  const captions = {
    "side-by-side": first,
    flicker: state.blink ? second : first,
    swipe: `${first} on the left, ${second} on the right`,
    checkerboard: `${first} and ${second} in alternate squares`,
  };
  byId("main-caption").textContent = targets().length ? (captions[state.mode] ?? `${first} on ${second}`) : first;
  byId("beside-caption").textContent = second;
}

function showMode(mode) {
  state.mode = mode;
  byId("beside").parentElement.hidden = mode !== "side-by-side" || !targets().length;
  byId("split").hidden = mode !== "swipe";
  showCaptions();
  redraw();
}

function showStep(place) {
  state.step = Math.min(Math.max(place, 0), report.steps.length - 1);
  for (const part of all("[data-step]")) part.hidden = Number(part.dataset.step) !== state.step;
  for (const button of all("[data-go]")) button.ariaCurrent = Number(button.dataset.go) === state.step;
  for (const map of all("[data-map]")) map.hidden = !source().values[map.dataset.map];
  for (const figure of all("[data-pose]")) {
    const pose = step().poses[figure.dataset.pose];
    figure.hidden = !pose;
    byId("poses").hidden = !step().poses.length;
    if (!pose) continue;
    figure.querySelector("h3").textContent = figure.querySelector("canvas").ariaLabel = pose.title;
    figure.querySelector("p").textContent = pose.note;
  }
  onStep.forEach((listener) => listener());
  showColor(state.color, state.label);
  showMode(state.mode);
}

function start() {
  const [camera, ofMaps] = [new Camera(), new Camera()];
  viewers.main = new Viewer(byId("main"), mainScene, camera);
  viewers.beside = new Viewer(byId("beside"), () => ({ box: movingBox(), layers: targetLayers() }), camera);
  for (const map of all("[data-map]")) {
    const name = map.dataset.map;
    const scene = () => {
      const { cloud, radius, lines } = source().aligned;
      const cells = { points: pointsOf(cloud), colors: colorsOf(source(), name), radius: 1.35 * radius };
      return { box: cloud.box, layers: name === "growth" && lines ? [cells, { lines }] : [cells] };
    };
    viewers[name] = new Viewer(map.querySelector("canvas"), scene, ofMaps);
    showLegend(map.querySelector(".legend"), name);
  }
  for (const figure of all("[data-pose]")) {
    const scene = () => {
      if (figure.hidden) return { box: source().aligned.cloud.box, layers: [] };
      const { cloud, rows } = step().poses[figure.dataset.pose];
      const colors = colorsOf(source(), state.color, "source");
      const radius = source().aligned.radius * Math.sqrt(rows);
      const cells = { points: pointsOf(cloud), colors: colors.filter?.((_, i) => i % rows === 0) ?? colors, radius };
      const box = boxAround(cloud.box, ...targets().map((slide) => boxOf(slide, "aligned")));
      return { box, layers: [...targetLayers({ alpha: 0.35, width: 1.15 }), { ...cells, radius: 0.75 * radius }] };
    };
    viewers[`pose-${figure.dataset.pose}`] = new Viewer(figure.querySelector("canvas"), scene);
  }

  const onInput = (input, listener) => input.addEventListener("input", () => listener(input.value));
  onInput(byId("color"), showColor);
  byId("borders")?.addEventListener("input", redraw);
  all("[name=mode]").forEach((input) => onInput(input, showMode));
  for (const name of ["progress", "split"]) {
    onInput(byId(name), (value) => {
      state[name] = Number(value);
      camera.viewers.forEach((viewer) => viewer.redraw());
    });
  }
  setInterval(() => {
    if (state.mode !== "flicker") return;
    state.blink = !state.blink;
    showCaptions();
    viewers.main.redraw();
  }, FLICKER_MILLISECONDS);

  all("[data-go]").forEach((button) => (button.onclick = () => showStep(Number(button.dataset.go))));
  all("[data-by]").forEach((button) => (button.onclick = () => showStep(state.step + Number(button.dataset.by))));
  document.addEventListener("keydown", (event) => {
    const by = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (by && !event.altKey && !event.target.matches("input, select")) showStep(state.step + by);
  });

  if (byId("fix")) startLandmarks();
  Object.assign(state, { color: byId("color").value, mode: document.querySelector("[name=mode]:checked").value });
  showStep(report.first_step);
}

addEventListener("DOMContentLoaded", start);
