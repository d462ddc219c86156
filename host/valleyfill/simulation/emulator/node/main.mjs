// The emulator's process. It takes one JSON request on each line of stdin and answers on a line of stdout.
// It ends when stdin does, so it cannot outlive its parent, however that one ends.

import { createInterface } from "node:readline";
import { Board, Rack, explain } from "./board.mjs";
import { Link } from "./link.mjs";
import { Machine } from "./machine.mjs";

let rack;
let heapBytes;
let links = [];
let skippedMs = 0;
const boards = new Map();

function boot(chosen) {
  for (const board of chosen) board.powerOn();
  rack.each(chosen, (board) => board.boot());
  const failed = chosen.find((board) => board.failure);
  if (failed) throw new Error(`board ${failed.id}: ${failed.failure}`);
}

const requests = {
  async create(options) {
    heapBytes = options.heapBytes;
    rack = await Rack.create(options);
    rack.load(options.imports);
    return Machine.drain(rack.machine.output).toString();
  },

  async serve({ links: wanted, realTime }) {
    rack.clockMs = () => skippedMs + (realTime ? Math.floor(performance.now()) : 0);
    links = wanted.map((members) => new Link(rack, members.map((member) => new Board(rack, member))));
    for (const board of links.flatMap((link) => link.boards)) boards.set(board.id, board);
    boot([...boards.values()]);
    rack.onFailure = (board) => console.error(`emulated board ${board.id} has stopped: ${board.failure}`);
    return Promise.all(links.map((link) => link.listen()));
  },

  advance({ byMs }) {
    skippedMs += byMs;
    rack.each([...boards.values()], (board) => board.step());
  },

  restart: ({ id }) => boot([boards.get(id)]),
  powerOff: ({ id }) => boards.get(id).powerOff(),
  setLinked: ({ id, linked }) => void (boards.get(id).linked = linked),
  traffic: () => links.map((link) => link.traffic),
  readFiles: ({ id }) => boards.get(id).readFiles(),

  measure() {
    const heaps = [];
    rack.each([...boards.values()], (board) => heaps.push([board.id, board.measure()]));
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
