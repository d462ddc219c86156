// A board: a state of the machine, a folder of files, and a clock that starts at its boot.

import { randomBytes } from "node:crypto";
import { Script } from "node:vm";
import { Machine, OutOfMemory } from "./machine.mjs";

const SHIM = ["fill_heap", "load", "boot", "step", "collect"];
const UNFINISHED = 1; // a long request is worked on in stages, with a collection after each
const SEED_BYTES = 32;
const SLICE_MS = 200;
// A board's loop ticks all the time. One tick for a whole night would leave the garbage of every slot at once.
const LONGEST_TICK_MS = 15 * 60 * 1000;
const NOTHING = Buffer.alloc(0);
const callWork = new Script("work()");

/** What the boards of one process have in common. */
export class Rack {
  clockMs = () => 0;
  onFailure = () => {};
  importPeakBytes = 0;

  static async create({ runtime, heapBytes, library, patienceMs }) {
    const rack = Object.assign(new Rack(), { heapBytes, patienceMs });
    rack.machine = await Machine.create(runtime, heapBytes);
    rack.writeFiles("/lib", library);
    rack.shim = rack.machine.importFunctions("shim", SHIM);
    rack.#testHeapLimit();
    return rack;
  }

  // The limit rests on internals of the build, so try it before any figure depends on it.
  #testHeapLimit() {
    const { machine } = this;
    const before = machine.snapshot();
    machine.stopWhenStarved = false;
    const gotBytes = this.guard(() => machine.call(this.shim.fill_heap, 2 * this.heapBytes));
    machine.stopWhenStarved = true;
    if (gotBytes > this.heapBytes || gotBytes < 0.85 * this.heapBytes) {
      throw new Error(`the heap limit does not hold: a limit of ${this.heapBytes} bytes gave ${gotBytes}`);
    }
    if (machine.heap.usedBytes() !== gotBytes) throw new Error("the heap is not laid out as expected");
    machine.resume(before);
  }

  /** Importing is the same for every board, so it is done once, and each boot goes on from there. */
  load(modules) {
    const { machine } = this;
    for (const name of modules) {
      machine.input = Buffer.from(name);
      this.guard(() => machine.call(this.shim.load, machine.input.length));
      this.importPeakBytes = Math.max(this.importPeakBytes, this.collect());
    }
    this.imported = machine.snapshot();
  }

  /** Returns what was allocated before: the live data and all the garbage of the last call. */
  collect() {
    const usedBytes = this.machine.heap.usedBytes();
    this.machine.call(this.shim.collect);
    return usedBytes;
  }

  writeFiles(folder, files) {
    for (const [name, base64] of Object.entries(files)) {
      const path = `${folder}/${name}`;
      this.machine.files.mkdirTree(path.slice(0, path.lastIndexOf("/")));
      this.machine.files.writeFile(path, Buffer.from(base64, "base64"));
    }
  }

  /** Run `work`, and break it off if it hangs. Nothing else in this process can run meanwhile. */
  guard(work) {
    globalThis.work = work;
    try {
      return callWork.runInThisContext({ timeout: this.patienceMs + SLICE_MS, displayErrors: false });
    } catch (error) {
      this.machine.abandon();
      if (error.code !== "ERR_SCRIPT_EXECUTION_TIMEOUT") throw error;
      throw new Error(`it hung for ${this.patienceMs / 1000} s`);
    }
  }

  /** Give each running board a turn. One that fails is stopped and reported, and the others go on. */
  each(boards, turn) {
    let next = 0;
    const slice = () => {
      // A guard costs a thread, so many turns share one.
      const until = performance.now() + SLICE_MS;
      do if (boards[next].state) turn(boards[next]);
      while (++next < boards.length && performance.now() < until);
    };
    while (next < boards.length) {
      try {
        this.guard(slice);
      } catch (error) {
        // The time can also run out between two turns, if the whole process was suspended.
        boards[next++]?.fail(error);
      }
    }
  }
}

export function explain(error, heapBytes, starved = false) {
  if (!starved && !(error instanceof OutOfMemory)) return error.message;
  return `out of memory: the firmware does not fit in a heap of ${+(heapBytes / 1024).toFixed(1)} KiB`;
}

export class Board {
  state = null; // null while it has no power
  linked = true;
  failure = null;

  constructor(rack, { id, address, files }) {
    Object.assign(this, { rack, id, address, folder: `/boards/${randomBytes(8).toString("hex")}` });
    rack.writeFiles(this.folder, files);
  }

  powerOn() {
    this.state = this.rack.imported.copy();
    this.peakBytes = this.rack.importPeakBytes;
    this.workingPeakBytes = 0;
    this.failure = null;
    this.bootMs = this.tickedMs = this.rack.clockMs();
  }

  powerOff() {
    this.state = null;
  }

  boot() {
    this.#call("boot", randomBytes(SEED_BYTES), this.rack.heapBytes);
  }

  /** Let the time pass, hand over these bytes, and return what the board sends. */
  step(received = NOTHING) {
    let elapsedMs = this.rack.clockMs() - this.tickedMs;
    this.tickedMs += elapsedMs;
    for (; elapsedMs > LONGEST_TICK_MS; elapsedMs -= LONGEST_TICK_MS) {
      this.#call("step", NOTHING, LONGEST_TICK_MS, this.peakBytes);
    }
    this.#call("step", received, elapsedMs, this.peakBytes);
    return Machine.drain(this.rack.machine.output);
  }

  /** The live heap, its peak, and its peak since the end of the boot. */
  measure() {
    this.rack.machine.resume(this.state);
    return [this.rack.machine.heap.usedBytes(), this.peakBytes, this.workingPeakBytes];
  }

  readFiles(folder = this.folder) {
    const { files } = this.rack.machine;
    const found = {};
    for (const name of files.readdir(folder).filter((name) => name !== "." && name !== "..")) {
      const path = `${folder}/${name}`;
      if (files.isDir(files.stat(path).mode)) Object.assign(found, this.readFiles(path));
      else found[path.slice(this.folder.length + 1)] = Buffer.from(files.readFile(path)).toString("base64");
    }
    return found;
  }

  fail(error) {
    this.powerOff();
    this.failure = explain(error, this.rack.heapBytes, this.rack.machine.starved);
    this.rack.onFailure(this);
  }

  #call(name, input, ...integers) {
    const { machine, shim } = this.rack;
    machine.resume(this.state);
    machine.files.currentPath = this.folder;
    machine.ticksMs = this.rack.clockMs() - this.bootMs;
    machine.input = input;
    machine.output.length = 0;
    machine.starved = false;
    // Once it runs, the firmware gets its MemoryError and answers for itself, as on a board.
    machine.stopWhenStarved = name === "boot";
    let outcome = machine.call(shim[name], input.length, ...integers);
    for (;;) {
      const usedBytes = this.rack.collect();
      this.peakBytes = Math.max(this.peakBytes, usedBytes);
      if (name === "step") this.workingPeakBytes = Math.max(this.workingPeakBytes, usedBytes);
      if (outcome !== UNFINISHED) break;
      outcome = machine.call(shim.step, 0, 0, this.peakBytes);
    }
    if (outcome < 0) throw new OutOfMemory();
  }
}
