// An emulated board is a state of the interpreter, a folder of files, and a clock that starts at its boot.

import { randomBytes } from "node:crypto";
import { Script } from "node:vm";
import { Interpreter, OutOfMemory } from "./interpreter.mjs";

const SHIM = ["fill_heap", "load", "boot", "step", "collect"];
const UNFINISHED = 1; // a long request is worked on in stages, with a collection after each
const SEED_BYTES = 32;
const BATCH_MS = 200;
// A board's loop ticks all the time. One tick for a whole night would leave the garbage of every slot at once.
const LONGEST_TICK_MS = 15 * 60 * 1000;
const NOTHING = Buffer.alloc(0);
const callWork = new Script("work()");

/** What the boards of one process share: the interpreter, the firmware's modules and the clock. */
export class BoardPool {
  clockMs = () => 0;
  onFailure = () => {};
  importPeakBytes = 0;

  static async create({ runtime, heapBytes, library, timeoutMs }) {
    const pool = Object.assign(new BoardPool(), { heapBytes, timeoutMs });
    pool.interpreter = await Interpreter.create(runtime, heapBytes);
    pool.writeFiles("/lib", library);
    pool.shim = pool.interpreter.importFunctions("shim", SHIM);
    pool.#testHeapLimit();
    return pool;
  }

  // The limit rests on internals of the build, so try it before any figure depends on it.
  #testHeapLimit() {
    const { interpreter } = this;
    const before = interpreter.snapshot();
    interpreter.stopOnAllocationFailure = false;
    const gotBytes = this.runWithTimeout(() => interpreter.call(this.shim.fill_heap, 2 * this.heapBytes));
    interpreter.stopOnAllocationFailure = true;
    if (gotBytes > this.heapBytes || gotBytes < 0.85 * this.heapBytes) {
      throw new Error(`the heap limit does not hold: a limit of ${this.heapBytes} bytes gave ${gotBytes}`);
    }
    if (interpreter.heap.usedBytes() !== gotBytes) throw new Error("the heap is not laid out as expected");
    interpreter.resume(before);
  }

  /** Importing is the same for every board, so it is done once, and each boot goes on from there. */
  load(modules) {
    const { interpreter } = this;
    for (const name of modules) {
      interpreter.input = Buffer.from(name);
      this.runWithTimeout(() => interpreter.call(this.shim.load, interpreter.input.length));
      this.importPeakBytes = Math.max(this.importPeakBytes, this.collect());
    }
    if (modules.includes("machine")) Object.assign(this.shim, interpreter.importFunctions("machine", ["tick"]));
    this.imported = interpreter.snapshot();
  }

  /** Collect garbage. Returns what was allocated before that: the live data and the last call's garbage. */
  collect() {
    const usedBytes = this.interpreter.heap.usedBytes();
    this.interpreter.call(this.shim.collect);
    return usedBytes;
  }

  writeFiles(folder, files) {
    for (const [name, base64] of Object.entries(files)) {
      const path = `${folder}/${name}`;
      this.interpreter.files.mkdirTree(path.slice(0, path.lastIndexOf("/")));
      this.interpreter.files.writeFile(path, Buffer.from(base64, "base64"));
    }
  }

  /** Run `work`, and break it off if it hangs. Nothing else in this process can run meanwhile. */
  runWithTimeout(work) {
    globalThis.work = work;
    try {
      return callWork.runInThisContext({ timeout: this.timeoutMs + BATCH_MS, displayErrors: false });
    } catch (error) {
      this.interpreter.abandon();
      if (error.code !== "ERR_SCRIPT_EXECUTION_TIMEOUT") throw error;
      throw new Error(`it hung for ${this.timeoutMs / 1000} s`);
    }
  }

  /** Give each running board a turn. One that fails is stopped and reported, and the others go on. */
  each(boards, turn) {
    let next = 0;
    const batch = () => {
      // Each timeout costs a thread, so a batch of turns shares one.
      const until = performance.now() + BATCH_MS;
      do if (boards[next].state) turn(boards[next]);
      while (++next < boards.length && performance.now() < until);
    };
    while (next < boards.length) {
      try {
        this.runWithTimeout(batch);
      } catch (error) {
        // The time can also run out between two turns, if the whole process was suspended.
        boards[next++]?.fail(error);
      }
    }
  }
}

export function explain(error, heapBytes, allocationFailed = false) {
  if (!allocationFailed && !(error instanceof OutOfMemory)) return error.message;
  return `out of memory: the firmware does not fit in a heap of ${+(heapBytes / 1024).toFixed(1)} KiB`;
}

export class EmulatedBoard {
  state = null; // null while it has no power
  linked = true;
  failure = null;

  constructor(pool, { id, address, files }) {
    Object.assign(this, { pool, id, address, folder: `/boards/${randomBytes(8).toString("hex")}` });
    pool.writeFiles(this.folder, files);
  }

  powerOn() {
    this.state = structuredClone(this.pool.imported);
    this.peakBytes = this.pool.importPeakBytes;
    this.workingPeakBytes = 0;
    this.failure = null;
    this.bootMs = this.tickedMs = this.pool.clockMs();
  }

  powerOff() {
    this.state = null;
  }

  boot() {
    this.#call("boot", randomBytes(SEED_BYTES), SEED_BYTES, this.pool.heapBytes);
  }

  /** Let the time pass, hand over these bytes, and return what the board sends. */
  step(received = NOTHING) {
    let elapsedMs = this.pool.clockMs() - this.tickedMs;
    this.tickedMs += elapsedMs;
    for (; elapsedMs > LONGEST_TICK_MS; elapsedMs -= LONGEST_TICK_MS) {
      this.#call("step", NOTHING, 0, LONGEST_TICK_MS, this.peakBytes);
    }
    this.#call("step", received, received.length, elapsedMs, this.peakBytes);
    return this.pool.interpreter.takeOutput();
  }

  /** Let time pass for a real output, which reads these bytes. Returns how long it will stay as it is. */
  tickOutput(elapsedMs, received) {
    return this.#call("tick", received, elapsedMs);
  }

  /** The live heap, its peak, and its peak since the end of the boot. */
  measure() {
    this.pool.interpreter.resume(this.state);
    const liveBytes = this.pool.interpreter.heap.usedBytes();
    return { live_bytes: liveBytes, peak_bytes: this.peakBytes, working_peak_bytes: this.workingPeakBytes };
  }

  fail(error) {
    this.powerOff();
    this.failure = explain(error, this.pool.heapBytes, this.pool.interpreter.allocationFailed);
    this.pool.onFailure(this);
  }

  #call(name, input, ...integers) {
    const { interpreter, shim } = this.pool;
    interpreter.resume(this.state);
    interpreter.files.currentPath = this.folder;
    interpreter.ticksMs = this.pool.clockMs() - this.bootMs;
    interpreter.input = input;
    interpreter.output.length = 0;
    interpreter.allocationFailed = false;
    // Once it runs, the firmware gets its MemoryError and answers for itself, as on a board.
    interpreter.stopOnAllocationFailure = name === "boot";
    let outcome = interpreter.call(shim[name], ...integers);
    for (;;) {
      const usedBytes = this.pool.collect();
      this.peakBytes = Math.max(this.peakBytes, usedBytes);
      if (name !== "boot") this.workingPeakBytes = Math.max(this.workingPeakBytes, usedBytes);
      if (name !== "step" || outcome !== UNFINISHED) break;
      outcome = interpreter.call(shim.step, 0, 0, this.peakBytes);
    }
    if (outcome < 0) throw new OutOfMemory();
    return outcome;
  }
}
