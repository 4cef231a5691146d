// The group page's sorting, distributions and exclusion file. Users' text goes in through textContent only.
const byId = id => document.getElementById(id);
const cards = [...document.querySelectorAll(".card")];
const short = value => String(Number(value.toPrecision(3)));
const naturally = new Intl.Collator("en", { numeric: true }).compare;

// Numbers or words; what is missing comes last in either direction.
function compare(a, b, sign) {
  const missing = value => value === null || value === "n/a" || value === "";
  if (missing(a) || missing(b)) return missing(a) - missing(b);
  return sign * (isNaN(a - b) ? naturally(a, b) : a - b);
}

function sortScans() {
  const key = byId("sort").value, sign = byId("descending").checked ? -1 : 1;
  const measure = DATA.measures.find(measure => measure.key === key);
  const values = measure?.numbers ?? cards.map(card => key ? card.dataset.flags : card.dataset.name);
  cards.forEach((card, run) => {
    card.querySelector(".value").textContent = !measure ? "" : values[run] === null ? "n/a" : short(values[run]);
  });
  const order = [...cards.keys()].sort((a, b) => compare(values[a], values[b], sign));
  byId("gallery").append(...order.map(run => cards[run]));
}

function sortTable(heading) {
  const table = heading.closest("table"), sign = heading.ariaSort === "ascending" ? -1 : 1;
  const value = row => row.cells[heading.cellIndex].dataset.value ?? row.cells[heading.cellIndex].textContent.trim();
  for (const other of table.querySelectorAll("th")) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  table.tBodies[0].append(...[...table.tBodies[0].rows].sort((a, b) => compare(value(a), value(b), sign)));
  if (table.id === "runs") {
    byId("sort").value = heading.dataset.key;
    byId("descending").checked = sign < 0;
    sortScans();
  }
}

function draw(parent, tag, attributes, text = "") {
  const element = parent.appendChild(document.createElementNS(parent.namespaceURI, tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

function quantile(sorted, share) {
  const place = share * (sorted.length - 1), below = Math.floor(place);
  return sorted[below] + (place - below) * (sorted[Math.ceil(place)] - sorted[below]);
}

// A row of dots over its quartiles for each level, on one axis. The drawing is 340 wide.
function drawStrips(svg, measure, levels) {
  const values = measure.numbers, known = [...values.keys()].filter(run => values[run] !== null);
  const low = Math.min(...known.map(run => values[run])), high = Math.max(...known.map(run => values[run]));
  const x = value => 170 + 310 * (value - (low + high) / 2) / (high - low || 1);
  let top = 0;
  svg.replaceChildren();
  for (const level of [...new Set(known.map(run => levels?.[run]))].sort(naturally)) {
    const runs = known.filter(run => levels?.[run] === level), sorted = runs.map(run => values[run]).sort((a, b) => a - b);
    const [first, median, third] = [0.25, 0.5, 0.75].map(share => quantile(sorted, share));
    if (levels) draw(svg, "text", { x: 10, y: (top += 16) - 2, class: "level" }, `${level}: median ${short(median)}, ${runs.length} runs`);
    draw(svg, "rect", { x: x(first), y: top + 2, width: x(third) - x(first), height: 34, fill: "#e2ebf3" });
    draw(svg, "path", { d: `M${x(median)} ${top + 2}v34`, stroke: "#5b6673" });
    runs.forEach((run, index) => {
      const link = draw(svg, "a", { href: `${encodeURIComponent(DATA.runs[run].split("_")[0])}.html` });
      // Steps of the golden ratio spread the dots evenly.
      const dot = { cx: x(values[run]), cy: top + 7 + 24 * (index * 0.618 % 1), r: known.length > 100 ? 2.5 : 4, opacity: 0.7 };
      const circle = draw(link, "circle", { ...dot, fill: measure.far[run] ? "#c8321e" : "#0072b2" });
      draw(circle, "title", {}, `${DATA.runs[run]}: ${short(values[run])}`);
    });
    top += 38;
  }
  draw(svg, "path", { d: `M10 ${top + 4}H330`, stroke: "#5b6673" });
  draw(svg, "text", { x: 10, y: top + 20 }, short(low));
  draw(svg, "text", { x: 330, y: top + 20, "text-anchor": "end" }, short(high));
  svg.setAttribute("viewBox", `0 0 340 ${top + 24}`);
}

function drawDistributions() {
  const levels = DATA.splits.find(([column]) => column === byId("split")?.value)?.[1];
  document.querySelectorAll("svg[data-measure]").forEach((svg, index) => drawStrips(svg, DATA.measures[index], levels));
}

const ticked = () => cards.filter(card => card.querySelector("[type=checkbox]").checked);

// As in aslflow's own tables, text that a spreadsheet would run as a formula starts with an apostrophe.
const cell = text => (text ?? "").replace(/\s+/g, " ").trim().replace(/^[=+\-@"]/, "'$&") || "n/a";

function saveExclusions() {
  const own = ticked().map(card => ({ name: card.dataset.name, exact: true, reason: card.querySelector(".reason").value }));
  const rows = [...DATA.excluded, ...own].map(row => [...DATA.identities[row.name], row.exact ? row.name : null, row.reason]);
  const lines = [[...DATA.columns, "name", "reason"], ...rows].map(row => row.map(cell).join("\t") + "\n");
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob(lines, { type: "text/tab-separated-values" }));
  link.download = "exclusions.tsv";
  link.click();
}

for (const heading of document.querySelectorAll(".sortable th")) heading.addEventListener("click", () => sortTable(heading));
for (const id of ["sort", "descending"]) byId(id).addEventListener("change", sortScans);
byId("split")?.addEventListener("change", drawDistributions);
byId("gallery").addEventListener("change", () => { byId("ticked").textContent = ticked().length; });
byId("save").addEventListener("click", saveExclusions);
drawDistributions();
