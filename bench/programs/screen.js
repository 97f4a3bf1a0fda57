// Runs on the page, beside the desktop guest. It looks at the canvas as the page has it, and sends keys as the browser would.

const TERMINAL = 0x10151d;
const KEYS = 21;
const WARM_UP_KEYS = 40;
const DRAG_MS = 5000;

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const nextFrame = () => new Promise(requestAnimationFrame);

/** Returns a function that reads a row of the canvas. */
function rowReader(y) {
  const canvas = document.querySelector(".monitor canvas");
  const context = new OffscreenCanvas(1280, 1).getContext("2d", { willReadFrequently: true });
  return () => {
    context.drawImage(canvas, 0, y, 1280, 1, 0, 0, 1280, 1);
    return context.getImageData(0, 0, 1280, 1).data;
  };
}

async function untilDesktop() {
  const row = rowReader(300);
  while (new DataView(row().buffer).getUint32(300 * 4) >>> 8 !== TERMINAL) await sleep(500);
}

/** The milliseconds from each key to the frame in which the terminal's first line has changed. */
async function keyTimes() {
  const [input, row, times] = [document.querySelector(".monitor textarea"), rowReader(80), []];
  while (times.length < WARM_UP_KEYS + KEYS) {
    const code = times.length % 2 ? "Backspace" : "KeyM";
    await sleep(150 + Math.random() * 17);
    const [before, start] = [row().join(), performance.now()];
    for (const type of ["keydown", "keyup"]) input.dispatchEvent(new KeyboardEvent(type, { code, key: code }));
    while (row().join() === before) await nextFrame();
    times.push(performance.now() - start);
  }
  return times.slice(WARM_UP_KEYS);
}

/** How many of the page's frames a second show the terminal's window in a new place, while it is dragged to and fro. */
async function dragRate(vm) {
  const row = rowReader(300);
  await vm.mouse.move(300, 54);
  await vm.mouse.down();
  let frames = 0;
  // The first pass warms the JIT.
  for (let pass = 0; pass < 2; pass++) {
    frames = 0;
    for (let start = performance.now(), last, step = 0; performance.now() - start < DRAG_MS; step++) {
      void vm.mouse.move(300 + 4 * Math.abs((step % 200) - 100), 54);
      await nextFrame();
      const now = row().join();
      if (now !== last) frames++;
      last = now;
    }
  }
  await vm.mouse.up();
  return frames / (DRAG_MS / 1000);
}

export function measure(vm, what) {
  return { desktop: untilDesktop, keys: keyTimes, drag: dragRate }[what](vm);
}
