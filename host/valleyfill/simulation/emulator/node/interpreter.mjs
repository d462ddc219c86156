// One WebAssembly MicroPython that many boards take turns on.
//
// Everything that MicroPython can change (its globals, its Python stack and its heap) lies in one stretch of
// memory. Each board owns a copy of that stretch, up to its last block in use, which is swapped in for its turn.
// So boards share code and nothing else, and a board costs little more than its live data.

import { readFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { HeapView } from "./heap.mjs";

const WRITABLE_START = 195088; // in the pinned build, the C stack and the constants lie below this address
const PYSTACK_WORDS = 2048;
// Room in the C heap for the C library. MicroPython never adds an area smaller than its heap, so it cannot use it.
const SPARE_BYTES = 3072;
const ROOM_FOR_PYTHON_BYTES = 4096; // below this, MicroPython cannot even start
const KIND_EXCEPTION = -1;
const KIND_INTEGER = 3;

export class OutOfMemory extends Error {}

export class Interpreter {
  ticksMs = 0; // what time.ticks_ms() returns
  input = null; // what the next read of stdin gets
  output = []; // what has been written to stdout; nothing reads stderr
  allocationFailed = false; // whether an allocation has failed since this was last cleared
  stopOnAllocationFailure = true; // throw OutOfMemory at once, where Python would raise MemoryError

  #loaded = null;
  #sealed = false;

  static async create(runtimeFolder, heapBytes) {
    const interpreter = new Interpreter();
    const { default: createModule } = await import(pathToFileURL(join(runtimeFolder, "micropython.mjs")));
    const code = new WebAssembly.Module(readFileSync(join(runtimeFolder, "micropython-ulab.wasm")));
    const { FS } = await createModule({
      instantiateWasm(imports, done) {
        interpreter.#replaceImports(imports.env);
        const instance = new WebAssembly.Instance(code, imports);
        interpreter.wasm = instance.exports;
        done(instance);
      },
    });
    interpreter.files = FS;
    interpreter.#start(heapBytes);
    return interpreter;
  }

  #replaceImports(env) {
    const { emscripten_resize_heap: grow, fd_read: readFile, fd_write: writeFile } = env;
    env.mp_js_ticks_ms = () => this.ticksMs | 0;
    env.emscripten_resize_heap = (bytes) => (this.#sealed ? this.#refuseMemory() : grow(bytes));
    env.fd_read = (fd, ...rest) => (fd === 0 ? this.#readInput(...rest) : readFile(fd, ...rest));
    env.fd_write = (fd, ...rest) => (fd <= 2 ? this.#writeOutput(fd, ...rest) : writeFile(fd, ...rest));
    this.#replaceTrampolines(env);
  }

  // C calls that may end in a longjmp go through JavaScript, and the interpreter makes one for most bytecodes.
  // The build's own trampolines check their function table on every call, which takes most of their time.
  #replaceTrampolines(env) {
    const functions = [];
    const lookUp = (index) => (functions[index] ??= this.wasm.__indirect_function_table.get(index));
    const longjmp = Symbol("longjmp");
    env._emscripten_throw_longjmp = () => {
      throw longjmp;
    };
    const trampoline = (index, a, b, c, d, e) => {
      const stack = this.wasm.emscripten_stack_get_current();
      try {
        return lookUp(index)(a, b, c, d, e);
      } catch (thrown) {
        if (thrown !== longjmp) throw thrown;
        this.wasm._emscripten_stack_restore(stack);
        this.wasm.setThrew(1, 0);
      }
    };
    for (const name of Object.keys(env)) if (name.startsWith("invoke_")) env[name] = trampoline;
  }

  #refuseMemory() {
    this.allocationFailed = true;
    if (this.stopOnAllocationFailure) throw new OutOfMemory();
    return 0;
  }

  #readInput(vectors, _count, lengthOut) {
    const length = Math.min(this.input.length, this.words[vectors / 4 + 1]);
    this.bytes.set(this.input.subarray(0, length), this.words[vectors / 4]);
    this.input = this.input.subarray(length);
    this.words[lengthOut / 4] = length;
    return 0;
  }

  #writeOutput(fd, vectors, _count, lengthOut) {
    const [start, length] = this.words.subarray(vectors / 4, vectors / 4 + 2);
    if (fd === 1) this.output.push(Buffer.from(this.bytes.subarray(start, start + length)));
    this.words[lengthOut / 4] = length;
    return 0;
  }

  // The heap size given to MicroPython limits nothing by itself: when it is full, MicroPython takes another area
  // from malloc. So use up all that malloc has, and then refuse to grow the memory.
  #start(heapBytes) {
    if (heapBytes < ROOM_FOR_PYTHON_BYTES) throw new OutOfMemory();
    const { wasm } = this;
    this.scratch = wasm.malloc(512); // arguments and results
    const spare = wasm.malloc(SPARE_BYTES);
    // MicroPython is about to ask for these same two blocks, so this tells where its heap will lie: last of all.
    const [pystack, heapStart] = [4 * PYSTACK_WORDS, heapBytes].map((bytes) => wasm.malloc(bytes));
    wasm.free(heapStart);
    wasm.free(pystack);
    wasm.mp_js_init(PYSTACK_WORDS, heapBytes);
    wasm.proxy_c_init();
    this.#sealed = true;
    this.stopOnAllocationFailure = false;
    for (let size = 1 << 30; size >= 1; size /= 2) while (wasm.malloc(size));
    wasm.free(spare);
    this.stopOnAllocationFailure = true;
    this.stack = wasm.emscripten_stack_get_current();
    this.bytes = new Uint8Array(wasm.memory.buffer);
    this.words = new Int32Array(wasm.memory.buffer);
    this.heap = new HeapView(wasm.memory.buffer, heapStart, heapBytes);
  }

  /** A copy of the interpreter's present state, for `resume`. */
  snapshot() {
    return { bytes: this.#writable().slice() };
  }

  /** Go on from `state`. What then changes is written back to it when another state takes its turn. */
  resume(state) {
    if (state === this.#loaded) return;
    const loaded = this.#loaded;
    const present = this.#writable();
    if (loaded && present.length > loaded.bytes.length) loaded.bytes = present.slice();
    else loaded?.bytes.set(present);
    this.bytes.set(state.bytes, WRITABLE_START);
    this.#loaded = state;
  }

  // What other boards have left in free blocks does not matter: MicroPython clears a block as it allocates it.
  #writable() {
    return this.bytes.subarray(WRITABLE_START, this.heap.usedEnd());
  }

  /** After a call that did not return: forget it. The state that it ran in is no longer of use. */
  abandon() {
    this.wasm._emscripten_stack_restore(this.stack);
    this.#loaded = null;
  }

  /** Import a module, and return handles to these functions of it. */
  importFunctions(module, names) {
    this.wasm.mp_js_do_import(this.#text(module), this.scratch);
    const handle = this.#result();
    const lookUp = (name) => {
      this.wasm.proxy_c_to_js_lookup_attr(handle, this.#text(name), this.scratch);
      return [name, this.#result()];
    };
    return Object.fromEntries(names.map(lookUp));
  }

  /** Call a Python function that takes integers and returns one. Garbage is collected only once it returns. */
  call(handle, ...integers) {
    const argumentsAt = this.scratch + 16;
    integers.forEach((value, index) => {
      this.words[argumentsAt / 4 + 3 * index] = KIND_INTEGER;
      this.words[argumentsAt / 4 + 3 * index + 1] = value;
    });
    this.wasm.proxy_c_to_js_call(handle, integers.length, argumentsAt, this.scratch);
    return this.#result();
  }

  /** Empty `output`, and return what it held. */
  takeOutput() {
    return Buffer.concat(this.output.splice(0));
  }

  #text(text) {
    this.bytes.set(Buffer.from(`${text}\0`), this.scratch + 16);
    return this.scratch + 16;
  }

  #result() {
    const at = this.scratch / 4;
    if (this.words[at] !== KIND_EXCEPTION) return this.words[at + 1];
    const [length, start] = this.words.subarray(at + 1, at + 3);
    const [, traceback] = Buffer.from(this.bytes.subarray(start, start + length)).toString().split("\x04");
    this.wasm.free(start);
    throw new Error(traceback.trim());
  }
}
