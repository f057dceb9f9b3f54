// The pulse, the heart rate and the breathing over time, on a canvas that zooms and moves.
const MIN_SPAN_S = 2, AXIS_PIXELS = 20, GAP_S = 0.5;
const TICKS_S = [0.5, 1, 2, 5, 10, 30, 60, 300, 600, 1800];

export class Chart {
  constructor(canvas) {
    this.canvas = canvas;
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.zoom(Math.exp(event.deltaY / 400), event.offsetX / canvas.clientWidth);
    });
    canvas.addEventListener("pointerdown", (event) => canvas.setPointerCapture(event.pointerId));
    canvas.addEventListener("pointermove", (event) => {
      if (event.buttons) this.view(this.start - (event.movementX / canvas.clientWidth) * this.span, this.span);
    });
    new ResizeObserver(() => this.draw()).observe(canvas);
  }

  show(result, lastSeconds = Infinity) {
    this.result = result;
    this.view(result.duration - lastSeconds, lastSeconds);
  }

  zoom(factor, around = 0.5) {
    const span = Math.max(this.span * factor, MIN_SPAN_S);
    this.view(this.start + around * (this.span - span), span);
  }

  view(start, span) {
    this.span = Math.min(span, this.result.duration);
    this.start = Math.min(Math.max(start, 0), this.result.duration - this.span);
    this.canvas.dataset.span = this.span.toFixed(1);
    this.draw();
  }

  draw() {
    const { canvas, result } = this, width = canvas.clientWidth, height = canvas.clientHeight - AXIS_PIXELS;
    if (!result || !width) return;
    canvas.width = width * devicePixelRatio;
    canvas.height = canvas.clientHeight * devicePixelRatio;
    const pen = canvas.getContext("2d"), colour = (name) => getComputedStyle(canvas).getPropertyValue(`--${name}`);
    const x = (time) => ((time - this.start) / this.span) * width;
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = "12px system-ui, sans-serif";
    const tick = TICKS_S.find((step) => (step / this.span) * width > 55) ?? 3600;
    for (let time = Math.ceil(this.start / tick) * tick; x(time) < width - 25; time += tick) {
      pen.fillStyle = colour("line");
      pen.fillRect(x(time), 0, 1, height);
      pen.fillStyle = colour("soft");
      pen.fillText(`${time} s`, x(time), height + 15);
    }
    pen.fillStyle = colour("line");
    for (const [start, stop] of result.gaps) pen.fillRect(x(start), 0, x(stop) - x(start), height);
    const hasRates = result.rates.values.filter(Boolean).length > 1;
    const lane = height / (1.6 + hasRates + Boolean(result.breathing)), split = 1.6 * lane;
    if (hasRates) this.rates(pen, x, result.rates, colour("accent"), split, split + lane);
    this.curve(pen, x, result.pulse, "Pulse", colour("pulse"), 0, split);
    this.curve(pen, x, result.breathing, "Breathing", colour("breath"), height - lane, height);
    pen.fillStyle = colour("pulse");
    if (width / this.span > 12) for (const time of result.beats) pen.fillRect(x(time) - 1, split - 6, 2, 5);
  }

  rates(pen, x, { time, values }, colour, top, bottom) {
    const known = values.filter(Boolean), low = Math.min(...known), high = Math.max(...known);
    const y = (bpm) => bottom - ((bpm - low + 3) / (high - low + 6)) * (bottom - top - 14);
    pen.strokeStyle = pen.fillStyle = colour;
    pen.fillText(`Heart rate, ${low.toFixed(0)} to ${high.toFixed(0)} bpm`, 5, top + 12);
    pen.beginPath();
    values.forEach((bpm, n) => {
      if (!bpm) return;
      pen[values[n - 1] ? "lineTo" : "moveTo"](x(time[n]), y(bpm));
      pen.fillRect(x(time[n]) - 2, y(bpm) - 2, 4, 4);
    });
    pen.stroke();
  }

  curve(pen, x, curve, title, colour, top, bottom) {
    if (!curve) return;
    const reach = 2.6 * Math.sqrt(curve.values.reduce((sum, value) => sum + value * value, 0) / curve.values.length);
    const y = (value) => (top + 14 + bottom) / 2 - (Math.tanh(value / (reach || 1)) * (bottom - top - 14)) / 2;
    pen.strokeStyle = pen.fillStyle = colour;
    pen.lineWidth = 1.3;
    pen.fillText(title, 5, top + 12);
    pen.beginPath();
    curve.time.forEach((time, n) => {
      if (time < this.start - 1 || time > this.start + this.span + 1) return;
      pen[time - curve.time[n - 1] < GAP_S ? "lineTo" : "moveTo"](x(time), y(curve.values[n]));
    });
    pen.stroke();
  }
}
