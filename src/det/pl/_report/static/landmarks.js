// Pairs of points that the reader clicks on two slides, saved as the CSV file that `landmarks=` reads.

// For each step, the points of each side in that slide's own coordinates. Equal numbers are a pair.
const landmarks = report.steps.map(() => ({ source: [], target: [], order: [] }));
const clicked = () => landmarks[state.step];
const pairsOf = ({ source, target }) => source.slice(0, target.length).map((point, i) => [...point, ...target[i]]);

function slideOf(side) {
  return side === "source" ? source() : targets()[0];
}

/** The reader may rotate and mirror the view of the source, to recognise it. The points that are saved do not change. */
function viewOf(side) {
  return side === "source" ? rotation((byId("rotate").value * Math.PI) / 180, byId("mirror").checked) : IDENTITY;
}

function drawMarks(context, places, nPaired) {
  Object.assign(context, { font: "600 12px system-ui, sans-serif", textAlign: "center", textBaseline: "middle" });
  places.forEach(([x, y], i) => {
    for (const [color, lineWidth] of [["white", 5], ["#111111", 2]]) {
      Object.assign(context, { strokeStyle: color, lineWidth });
      context.stroke(new Path2D(`M${x - 7} ${y}h14M${x} ${y - 7}v14`));
    }
    const badge = new Path2D();
    badge.arc(x + 15, y - 15, 10, 0, 2 * Math.PI);
    Object.assign(context, { strokeStyle: "white", fillStyle: i < nPaired ? "#111111" : "#c2410c" });
    context.fill(badge);
    context.stroke(badge);
    context.fillStyle = "white";
    context.fillText(i + 1, x + 15, y - 14);
  });
}

function pickerScene(side) {
  const [slide, matrix] = [slideOf(side), viewOf(side)];
  const { picture } = slide.given;
  const under = picture && !slide.is_image ? [{ picture, matrix }] : [];
  const places = (toPixels) => clicked()[side].map((point) => toPixels(...apply(matrix, ...point)));
  return {
    box: movedBox(boxOf(slide, "given"), matrix),
    layers: [...under, layerOf(slide, "given", side, { matrix, width: under.length ? 0.6 : 1 })],
    marks: (context, toPixels) => drawMarks(context, places(toPixels), pairsOf(clicked()).length),
  };
}

/** The rotation, scale and shift that the pairs give. It takes a third pair to tell a mirror image. */
function landmarkPose() {
  const pairs = pairsOf(clicked());
  if (pairs.length < 2) return null;
  const sides = [0, 2].map((start) => pairs.flatMap((pair) => pair.slice(start, start + 2)));
  const fits = (pairs.length > 2 ? [false, true] : [byId("mirror").checked]).map((each) => fitSimilarity(...sides, each));
  const best = fits.reduce((one, other) => (other.fit > one.fit ? other : one));
  return best.fit > 0 ? best.matrix : null;
}

function previewScene() {
  const [matrix, target] = [landmarkPose(), slideOf("target")];
  const layers = [layerOf(target, "given", "target", { alpha: target.is_image ? 1 : 0.35, width: 1.15 })];
  if (!matrix) return { box: boxOf(target, "given"), layers };
  layers.push(layerOf(source(), "given", "source", { matrix, width: 0.6, alpha: source().is_image ? 0.5 : 1 }));
  return { box: boxAround(boxOf(target, "given"), movedBox(boxOf(source(), "given"), matrix)), layers };
}

function showLandmarks() {
  const { names } = step();
  const [first, second] = [clicked().source.length, clicked().target.length];
  const count = Math.min(first, second);
  const done = `${count} ${count === 1 ? "pair" : "pairs"}.`;
  let next = count < 3 ? `Click a place that you recognise on ${names.source}.` : "Add more, or save them.";
  if (first !== second) next = `Now click place ${count + 1} on ${first > second ? (names.partner ?? names.target) : names.source}.`;
  byId("status").textContent = count ? `${done} ${next}` : next;
  byId("pick-source-caption").textContent = `${names.source}, as it was given`;
  byId("pick-target-caption").textContent = names.partner ?? names.target;
  byId("undo").disabled = byId("clear").disabled = !clicked().order.length;
  byId("save").disabled = !landmarks.some((each) => pairsOf(each).length);
  byId("preview").parentElement.hidden = !landmarkPose();
  ["source", "target", "preview"].forEach((name) => viewers[name].redraw());
}

/** In quotes, and with a ' before what a spreadsheet would run as a formula. */
function csvText(text) {
  return `"${(/^([\t\r]|\s*[=+\-@])/.test(text) ? `'${text}` : text).replaceAll('"', '""')}"`;
}

function landmarksCsv() {
  const header = [...report.landmark_columns, ...(report.is_series ? ["source", "target"] : [])];
  const rows = report.steps.flatMap((each, place) => {
    const names = report.is_series ? [each.source, each.targets[0]].map((i) => csvText(report.slides[i].name)) : [];
    return pairsOf(landmarks[place]).map((pair) => [...pair.map((value) => Number(value.toPrecision(10))), ...names]);
  });
  return [header, ...rows].map((row) => `${row.join()}\n`).join("");
}

function startLandmarks() {
  for (const side of ["source", "target"]) {
    viewers[side] = new Viewer(byId(`pick-${side}`), () => pickerScene(side), new Camera(), (point) => {
      clicked()[side].push(apply(invert(viewOf(side)), ...point));
      clicked().order.push(side);
      showLandmarks();
    });
  }
  viewers.preview = new Viewer(byId("preview"), previewScene);
  for (const id of ["rotate", "mirror"]) {
    byId(id).addEventListener("input", () => {
      viewers.source.camera.set(1, [0, 0]);
      showLandmarks();
    });
  }
  byId("undo").onclick = () => {
    clicked()[clicked().order.pop()].pop();
    showLandmarks();
  };
  byId("clear").onclick = () => {
    Object.values(clicked()).forEach((list) => list.splice(0));
    showLandmarks();
  };
  byId("save").onclick = () => {
    const href = URL.createObjectURL(new Blob([landmarksCsv()], { type: "text/csv" }));
    element("a", { href, download: "landmarks.csv" }).click();
  };
  onStep.push(showLandmarks);
}
