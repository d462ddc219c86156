// The emulator's process. It takes one JSON request on each line of stdin and answers on a line of stdout.
// It ends when stdin does, so it cannot outlive its parent, however that one ends.

import { createInterface } from "node:readline";
import { EmulatedBoard, BoardPool, explain } from "./board.mjs";
import { EmulatedPort } from "./port.mjs";

let pool;
let heapBytes;
let ports = [];
let skippedMs = 0;
const boards = new Map();

function boot(chosen) {
  for (const board of chosen) board.powerOn();
  pool.each(chosen, (board) => board.boot());
  throwIfFailed(chosen);
}

function throwIfFailed(chosen) {
  const failed = chosen.find((board) => board.failure);
  if (failed) throw new Error(`board ${failed.id}: ${failed.failure}`);
}

const requests = {
  async create(options) {
    heapBytes = options.heapBytes;
    pool = await BoardPool.create(options);
    pool.load(options.imports);
    return pool.interpreter.takeOutput().toString();
  },

  async serve({ ports: wanted, realTime }) {
    pool.clockMs = () => skippedMs + (realTime ? Math.floor(performance.now()) : 0);
    ports = wanted.map((specs) => new EmulatedPort(pool, specs.map((spec) => new EmulatedBoard(pool, spec))));
    for (const board of ports.flatMap((port) => port.boards)) boards.set(board.id, board);
    boot([...boards.values()]);
    pool.onFailure = (board) => console.error(`emulated board ${board.id} has stopped: ${board.failure}`);
    return Promise.all(ports.map((port) => port.listen()));
  },

  advance({ byMs }) {
    skippedMs += byMs;
    pool.each([...boards.values()], (board) => board.step());
  },

  tickOutputs({ ticks }) {
    const byBoard = new Map(ticks.map(([id, ...tick]) => [boards.get(id), tick]));
    const answers = [];
    pool.each([...byBoard.keys()], (board) => {
      const [elapsedMs, received] = byBoard.get(board);
      const steadyMs = board.tickOutput(elapsedMs, Buffer.from(received, "hex"));
      answers.push([board.id, steadyMs, pool.interpreter.takeOutput().toString("hex")]);
    });
    throwIfFailed([...byBoard.keys()]);
    return answers;
  },

  restart: ({ id }) => boot([boards.get(id)]),
  powerOff: ({ id }) => boards.get(id).powerOff(),
  setLinked: ({ id, linked }) => void (boards.get(id).linked = linked),
  traffic: () => ports.map((port) => port.traffic),

  measure() {
    const heaps = [];
    pool.each([...boards.values()], (board) => heaps.push([board.id, board.measure()]));
    return heaps;
  },
};

process.stdout.on("error", () => process.exit());
for await (const line of createInterface({ input: process.stdin })) {
  const { request, ...details } = JSON.parse(line);
  try {
    console.log(JSON.stringify({ answer: (await requests[request](details)) ?? null }));
  } catch (error) {
    console.log(JSON.stringify({ error: explain(error, heapBytes) }));
  }
}
process.exit();
