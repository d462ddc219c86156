"use strict";

const NARROW_PX = 560; // a narrower figure gets its layout for phones
const SAVED_PX = 720; // the width of a saved figure, whatever the size of the window
const PNG_SCALE = 3;
const PRINT_PX = 680; // fits between the margins of A4 and of Letter
const CONFIG = { displayModeBar: false, showTips: false };
const RULER = document.createElement("canvas").getContext("2d");

/** The text that page.py packed into the element with this id. */
async function unpack(id) {
  const text = atob(document.getElementById(id).textContent);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new Response(new Response(bytes).body.pipeThrough(new DecompressionStream("gzip"))).text();
}

/** Copy the settings in `overrides` into `target`, and merge nested objects likewise. */
function merge(target, overrides) {
  for (const [key, value] of Object.entries(overrides)) {
    const nested = value?.constructor === Object;
    target[key] = nested ? merge(target[key] ?? {}, value) : structuredClone(value);
  }
  return target;
}

/** Cut characters out of the middle of a label until it is at most `room` px wide in the figure's font. */
function shorten(label, room, font) {
  RULER.font = `${font.size}px ${font.family}`;
  // An entity, such as &lt;, is one character. It is measured as %, the widest of those that are escaped.
  const fits = (text) => RULER.measureText(text.replace(/&[^;]+;/g, "%")).width <= room;
  const characters = label.match(/&[^;]+;|./gu) ?? [];
  for (let kept = Math.ceil(characters.length / 2) - 1; kept > 0 && !fits(label); kept--) {
    label = [...characters.slice(0, kept), "\u2026", ...characters.slice(-kept)].join("");
  }
  return label;
}

/** The names of buses and cars can have any length, and only the browser knows how wide its font is. */
function fitLabels(data, layout) {
  const { width, font, yaxis, annotations = [] } = layout;
  // A legend's entry stands to the right of the y axis and its own symbol. Ticks take room from the plot.
  for (const trace of data) trace.name &&= shorten(trace.name, width - 120, font);
  for (const note of annotations) note.text = shorten(note.text, 0.4 * width, font);
  yaxis.ticktext &&= yaxis.ticktext.map((label) => shorten(label, 0.45 * (width - 170), font));
}

/** The plot as it is drawn at this width. It is a new copy, because plotly.js changes what it is given. */
function atWidth(plot, width) {
  const narrow = width < NARROW_PX;
  const layout = [...plot.layouts, ...(narrow ? plot.narrow : []), { width }].reduce(merge, {});
  const data = structuredClone(plot.data);
  for (const { marker } of data) if (narrow && marker?.size) marker.size *= 0.65;
  fitLabels(data, layout);
  return { data, layout };
}

async function show(figure, plot) {
  const box = figure.querySelector(".plot");
  let drawnWidth;
  const draw = (width) => {
    if (!width || width === drawnWidth) return;
    drawnWidth = width;
    return Plotly.react(box, { ...atWidth(plot, width), config: CONFIG });
  };
  await draw(box.clientWidth);
  addEventListener("resize", () => draw(box.clientWidth));
  addEventListener("beforeprint", () => draw(PRINT_PX));
  addEventListener("afterprint", () => draw(box.clientWidth));

  for (const button of figure.querySelectorAll("button")) {
    const { format } = button.dataset;
    button.hidden = false;
    button.onclick = () => {
      const saved = atWidth(plot, SAVED_PX);
      saved.data.forEach((trace, i) => (trace.visible = box.data[i].visible !== "legendonly"));
      const size = { width: SAVED_PX, height: saved.layout.height, scale: format === "png" ? PNG_SCALE : 1 };
      Plotly.downloadImage(saved, { format, filename: figure.id, ...size });
    };
  }
}

async function start() {
  // An iframe whose document is still open delays the page's load event. So a program that waits for that
  // event, to print the page or to take a screenshot, finds the figures already drawn.
  const frame = document.body.appendChild(Object.assign(document.createElement("iframe"), { hidden: true }));
  frame.contentDocument.open();
  try {
    const [library, plots] = await Promise.all([unpack("plotly"), unpack("plots")]);
    document.head.appendChild(Object.assign(document.createElement("script"), { text: library })).remove();
    for (const [name, plot] of Object.entries(JSON.parse(plots))) await show(document.getElementById(name), plot);
  } catch (error) {
    for (const box of document.querySelectorAll(".plot")) {
      if (!box.querySelector("svg")) box.textContent = `This browser could not draw the figure: ${error.message}`;
    }
    throw error;
  } finally {
    frame.contentDocument.close();
    frame.remove();
  }
}

start();
