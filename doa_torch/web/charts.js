// The three charts. Each is drawn afresh from what the page holds.
const MARGIN = { left: 62, right: 66, top: 8, bottom: 22 };
const INK = { text: "#a9b4c0", grid: "#30363d", index: "#56b4e9", bis: "#e6edf3", eeg: "#7ee2a8", event: "#d2a8ff", uncertain: "#f0e442" };
const LINE_PX = 15;
const FIRST_SHADE = "0".charCodeAt(0);

export function clock(seconds) {
  const [hours, minutes, rest] = [seconds / 3600, (seconds / 60) % 60, seconds % 60].map(Math.floor);
  return `${hours}:${String(minutes).padStart(2, "0")}:${String(rest).padStart(2, "0")}`;
}

class Chart {
  constructor(canvas, xRange, yRange) {
    const { clientWidth: width, clientHeight: height } = canvas;
    [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
    this.pen = canvas.getContext("2d");
    this.pen.scale(devicePixelRatio, devicePixelRatio);
    this.pen.font = "13px system-ui, sans-serif";
    this.pen.textBaseline = "middle";
    this.box = { left: MARGIN.left, right: width - MARGIN.right, top: MARGIN.top, bottom: height - MARGIN.bottom };
    [this.xRange, this.yRange] = [xRange, yRange];
  }

  x(value) {
    const [low, high] = this.xRange;
    return this.box.left + Math.max(0, (value - low) / (high - low)) * (this.box.right - this.box.left);
  }

  y(value) {
    const [low, high] = this.yRange;
    const share = Math.min(1, Math.max(0, (value - low) / (high - low)));
    return this.box.bottom - share * (this.box.bottom - this.box.top);
  }

  text(words, x, y, align, colour = INK.text) {
    Object.assign(this.pen, { fillStyle: colour, textAlign: align });
    this.pen.fillText(words, x, y);
  }

  fill(colour, [x0, x1], [y0, y1] = this.yRange) {
    this.pen.fillStyle = colour;
    this.pen.fillRect(this.x(x0), this.y(y1), Math.max(1, this.x(x1) - this.x(x0)), this.y(y0) - this.y(y1));
  }

  /** A point without a value breaks the line. */
  line(points, colour, width, dash = []) {
    Object.assign(this.pen, { strokeStyle: colour, lineWidth: width, lineJoin: "round" });
    this.pen.setLineDash(dash);
    this.pen.beginPath();
    points.forEach(([x, y], at) => {
      if (y !== null) this.pen[at && points[at - 1][1] !== null ? "lineTo" : "moveTo"](this.x(x), this.y(y));
    });
    this.pen.stroke();
  }

  axes(yTicks, unit, xLabel) {
    for (const tick of yTicks) {
      this.line(this.xRange.map((x) => [x, tick]), INK.grid, 1);
      this.text(`${tick}${unit}`, this.box.left - 6, this.y(tick), "right");
    }
    const [low, high] = this.xRange;
    const count = this.box.right - this.box.left > 450 ? 4 : 2;
    for (let tick = 0; tick <= count; tick++) {
      const value = low + (tick * (high - low)) / count;
      this.text(xLabel(value), this.x(value), this.box.bottom + 14, "center");
    }
  }
}

/** The rows in view, each with the time that it stands for. */
function inView(rows, [start]) {
  return rows
    .map((row, at) => ({ row, during: [at ? rows[at - 1].time_s : row.time_s - 1, row.time_s] }))
    .filter(({ row }) => row.time_s > start);
}

export function drawTrace(canvas, { scales }, trace) {
  const { trace_s: seconds, trace_uv: limit } = scales;
  const chart = new Chart(canvas, [-seconds, 0], [-limit, limit]);
  chart.axes([-limit, -limit / 2, 0, limit / 2, limit], " µV", (value) => `${value} s`);
  chart.line(trace.map((value, at) => [seconds * ((at + 1) / trace.length - 1), value]), INK.eeg, 1.2);
}

export function drawTrend(canvas, about, rows, events, times) {
  const shown = inView(rows, times);
  const levels = shown.map(({ row }) => row.level).filter((level) => level !== null);
  const [low, high] = about.limits ?? (levels.length ? [Math.min(...levels), Math.max(...levels)] : [0, 1]);
  const chart = new Chart(canvas, times, [low, high > low ? high : low + 1]);
  const course = (name) => shown.map(({ row }) => [row.time_s, row[name]]);
  if (about.band) chart.fill("#16352a", times, about.band);
  chart.axes(about.band ? [about.limits[0], ...about.band, about.limits[1]] : [low, high].map((tick) => Number(tick.toPrecision(3))), "", clock);
  for (const { row, during } of shown) {
    if (row.alarm) chart.fill("#ff4d5e", during, [high - 0.06 * (high - low), high]);
    if (row.technical_alarm) chart.fill("#ffd23f", during, [low, low + 0.06 * (high - low)]);
  }
  drawEvents(chart, events.filter((event) => event.time_s >= times[0]));
  if (about.band) chart.line(course("bis"), INK.bis, 1.2, [4, 3]);
  chart.line(course("level"), INK.index, 2.2);
  const halfHeight = 0.04 * (high - low);
  for (const { row, during } of shown) {
    if (row.uncertain) chart.fill(INK.uncertain, during, [row.level - halfHeight, row.level + halfHeight]);
  }
}

/** The latest first. Each gets its whole text, or else its time as the list has it, where that covers no other. */
function drawEvents(chart, events) {
  const { left, right, top, bottom } = chart.box;
  const lines = Array.from({ length: Math.max(1, Math.floor((bottom - top - 12) / LINE_PX)) }, () => []);
  const fits = (taken, [from, to]) => from >= left && to <= right && taken.every(([start, end]) => to < start || from > end);
  for (const { time_s: time } of events) chart.line(chart.yRange.map((value) => [time, value]), INK.event, 1);
  for (const { time_s: time, text } of events.toReversed()) {
    const x = chart.x(time);
    const choices = [text, clock(time)].flatMap((words) => {
      const width = chart.pen.measureText(words).width + 8;
      return lines.flatMap((taken, line) => [[x, x + width], [x - width, x]].map((span) => ({ words, taken, line, span })));
    });
    const place = choices.find(({ taken, span }) => fits(taken, span));
    if (!place) continue;
    place.taken.push(place.span);
    chart.text(place.words, place.span[0] + 4, bottom - 14 - LINE_PX * place.line, "left", INK.event);
  }
}

export function drawSpectra(canvas, { scales, colours }, rows, times) {
  const { top_hz: top, decibels } = scales;
  const chart = new Chart(canvas, times, [0, top]);
  const { left, right, bottom, top: ceiling } = chart.box;
  const shown = inView(rows, times);
  const width = Math.max(1, Math.round(right - left));
  const pixels = new ImageData(width, top);
  for (const { row, during } of shown) {
    const [first, last] = during.map((time) => Math.round(chart.x(time) - left));
    for (let x = first; x < Math.min(last, width); x++) {
      for (let hz = 0; hz < top; hz++) {
        pixels.data.set(colours[row.spectrum.charCodeAt(hz) - FIRST_SHADE] ?? [], 4 * ((top - 1 - hz) * width + x));
      }
    }
  }
  const picture = new OffscreenCanvas(width, top);
  picture.getContext("2d").putImageData(pixels, 0, 0);
  chart.axes([0, 10, 20, 30, top], " Hz", clock);
  chart.pen.drawImage(picture, left, ceiling, width, bottom - ceiling);
  chart.line(edgeCourse(shown, Math.ceil((4 * shown.length) / width)), "#fff", 1.5);
  const step = (bottom - ceiling) / colours.length;
  colours.forEach((colour, at) => {
    chart.pen.fillStyle = `rgb(${colour.slice(0, 3)})`;
    chart.pen.fillRect(right + 8, bottom - (at + 1) * step, 10, step + 1);
  });
  chart.text(`${decibels[0]} dB`, right + 21, bottom - 4, "left");
  chart.text(`${decibels[1]} dB`, right + 21, ceiling + 4, "left");
}

/** The median of each few rows, as every second's edge would paint over the spectra. */
function edgeCourse(shown, size) {
  const groups = Object.values(
    shown.reduce((found, { row, during: [start, end] }) => {
      (found[Math.floor(end / (Math.max(size, 3) * (end - start)))] ??= []).push(row);
      return found;
    }, {}),
  );
  return groups.map((rows) => {
    const edges = rows.map((row) => row.sef95).filter((edge) => edge !== null).sort((a, b) => a - b);
    return [rows.at(-1).time_s, edges[edges.length >> 1] ?? null];
  });
}
