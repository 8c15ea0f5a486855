/** Zooms and pans the images of a stage, with the wheel, a drag or a pinch. */

interface Point {
  x: number;
  y: number;
}

const MOST_SCALE = 32;

export class Zoom {
  /** The screen's own pixels for each of the picture's. */
  private scale = 1;
  /** The point of the picture that lies in the middle of the stage. */
  private centre: Point = { x: 0, y: 0 };
  private size = { width: 1, height: 1 };
  private isFitted = true;
  private readonly pointers = new Map<number, Point>();

  constructor(
    private readonly stage: HTMLElement,
    private readonly label: HTMLElement,
  ) {
    stage.onwheel = (event) => {
      event.preventDefault();
      this.by(2 ** (-event.deltaY / 300), this.placeOf(event));
    };
    stage.ondblclick = (event) => this.toggle(this.placeOf(event));
    stage.onpointerdown = (event) => {
      stage.setPointerCapture(event.pointerId);
      this.pointers.set(event.pointerId, this.placeOf(event));
    };
    stage.onpointermove = (event) => this.drag(event.pointerId, this.placeOf(event));
    stage.onlostpointercapture = (event) => this.pointers.delete(event.pointerId);
    new ResizeObserver(() => this.show()).observe(stage);
  }

  fit(width: number, height: number): void {
    this.size = { width, height };
    this.isFitted = true;
    this.show();
  }

  /** Zooms, and keeps in place what lies at `fixed`. */
  by(factor: number, fixed: Point = { x: 0, y: 0 }): void {
    const scale = Math.min(Math.max(this.scale * factor, this.fitted), MOST_SCALE);
    this.centre.x += fixed.x / this.scale - fixed.x / scale;
    this.centre.y += fixed.y / this.scale - fixed.y / scale;
    this.scale = scale;
    this.isFitted = scale === this.fitted;
    this.show();
  }

  /** Goes from the whole picture to its own pixels, or closer if they all fit, and back. */
  toggle(fixed?: Point): void {
    this.by(this.isFitted ? (this.scale < 1 ? 1 / this.scale : 2) : 0, fixed);
  }

  /** The stage's width and height, in the screen's pixels. */
  private get room(): [number, number] {
    return [this.stage.clientWidth * devicePixelRatio, this.stage.clientHeight * devicePixelRatio];
  }

  private get fitted(): number {
    return Math.min(this.room[0] / this.size.width, this.room[1] / this.size.height, 1) || 1;
  }

  /** From the middle of the stage, in the screen's pixels. */
  private placeOf({ clientX, clientY }: MouseEvent): Point {
    const { left, top, width, height } = this.stage.getBoundingClientRect();
    const [x, y] = [clientX - left - width / 2, clientY - top - height / 2];
    return { x: x * devicePixelRatio, y: y * devicePixelRatio };
  }

  private drag(id: number, to: Point): void {
    const from = this.pointers.get(id);
    if (!from) return;
    this.pointers.set(id, to);
    const other = [...this.pointers.values()].find((point) => point !== to);
    if (other) {
      const distance = (point: Point) => Math.hypot(point.x - other.x, point.y - other.y) || 1;
      this.by(distance(to) / distance(from), other);
      return;
    }
    this.centre.x -= (to.x - from.x) / this.scale;
    this.centre.y -= (to.y - from.y) / this.scale;
    this.show();
  }

  private show(): void {
    if (this.isFitted) this.scale = this.fitted;
    const { scale, centre, size, room } = this;
    // The picture leaves a gap at no edge, unless it is too small to fill the stage.
    const inside = (place: number, side: number, room: number) => {
      const half = Math.min(room / scale, side) / 2;
      return Math.min(Math.max(place, half), side - half);
    };
    centre.x = inside(centre.x, size.width, room[0]);
    centre.y = inside(centre.y, size.height, room[1]);
    const box = {
      left: room[0] / 2 - centre.x * scale,
      top: room[1] / 2 - centre.y * scale,
      width: size.width * scale,
      height: size.height * scale,
    };
    for (const [name, pixels] of Object.entries(box)) {
      this.stage.style.setProperty(`--${name}`, `${Math.round(pixels) / devicePixelRatio}px`);
    }
    this.stage.classList.toggle("enlarged", scale >= 2);
    this.label.textContent = `${Math.round(100 * scale)}%`;
  }
}
