// Pages through a run's maps in three planes. A volume is a byte a voxel, with x fastest; its axes point right,
// forward and up.
const bytes = text => Uint8Array.from(atob(text), character => character.charCodeAt(0));
async function inflated(text) {
  const stream = new Blob([bytes(text)]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function startViewer(root) {
  const { shape, maps } = JSON.parse(root.querySelector("script").textContent);
  for (const map of maps) Object.assign(map, { codes: await inflated(map.codes), palette: bytes(map.palette) });
  const cursor = shape.map(size => size >> 1), strides = [1, shape[0], shape[0] * shape[1]];
  const planes = [...root.querySelectorAll(".plane")].map(element => {
    const axis = Number(element.dataset.axis), [across, up] = [0, 1, 2].filter(other => other !== axis);
    const [canvas, slider, mark, count] = ["canvas", "input", ".mark", ".count"].map(part => element.querySelector(part));
    return { axis, across, up, canvas, slider, mark, count };
  });
  let shown = 0;

  function paint({ axis, across, up, canvas, slider, mark, count }) {
    const { codes, palette } = maps[shown], picture = new ImageData(shape[across], shape[up]);
    for (let row = 0, at = 0; row < shape[up]; row++) {
      for (let column = 0; column < shape[across]; column++, at += 4) {
        const code = codes[cursor[axis] * strides[axis] + column * strides[across] + (shape[up] - 1 - row) * strides[up]];
        picture.data.set(palette.subarray(3 * code, 3 * code + 3), at);
        picture.data[at + 3] = 255;
      }
    }
    // A canvas in main memory suits a small picture that is written pixel by pixel.
    canvas.getContext("2d", { willReadFrequently: true }).putImageData(picture, 0, 0);
    slider.value = cursor[axis];
    count.textContent = `${cursor[axis] + 1} of ${shape[axis]}`;
    mark.style.left = `${100 * (cursor[across] + 0.5) / shape[across]}%`;
    mark.style.bottom = `${100 * (cursor[up] + 0.5) / shape[up]}%`;
  }

  function reading({ title, codes, low, high, units }) {
    const code = codes[cursor[0] + cursor[1] * strides[1] + cursor[2] * strides[2]];
    if (!code) return `${title}: outside the mask`;
    const value = low + (code - 1) / 254 * (high - low), bound = code === 255 ? "≥ " : code === 1 && low ? "≤ " : "";
    return `${title}: ${bound}${value.toFixed(high < 20 ? 2 : 0)} ${units}`;
  }

  function update() {
    planes.forEach(paint);
    root.querySelectorAll(".bar").forEach((bar, index) => { bar.hidden = index !== shown; });
    root.querySelector("output").textContent = maps.map(reading).join(". ");
  }

  const move = (axis, place) => { cursor[axis] = Math.min(Math.max(Math.floor(place), 0), shape[axis] - 1); };
  for (const { axis, across, up, canvas, slider } of planes) {
    const page = (event, step) => { event.preventDefault(); move(axis, cursor[axis] + step); update(); };
    const point = event => {
      if (event.buttons !== 1) return;
      const box = canvas.getBoundingClientRect();
      move(across, (event.clientX - box.left) / box.width * shape[across]);
      move(up, (box.bottom - event.clientY) / box.height * shape[up]);
      update();
    };
    slider.addEventListener("input", () => { move(axis, slider.valueAsNumber); update(); });
    for (const type of ["pointerdown", "pointermove"]) canvas.addEventListener(type, point);
    // Only once it has been clicked, or the wheel could not scroll the page past it.
    canvas.addEventListener("wheel", event => document.activeElement === canvas && page(event, -Math.sign(event.deltaY)));
    canvas.addEventListener("keydown", event => {
      const step = { ArrowUp: 1, ArrowRight: 1, ArrowDown: -1, ArrowLeft: -1 }[event.key];
      if (step) page(event, step);
    });
  }
  root.querySelectorAll("[type=radio]").forEach((choice, index) => {
    choice.addEventListener("change", () => { shown = index; update(); });
  });
  update();
  root.dataset.ready = "";
}

document.querySelectorAll(".viewer").forEach(startViewer);
