// A port on loopback with many boards behind it.

import { once } from "node:events";
import { createServer } from "node:net";

const NEWLINE = 0x0a;
const FRAME_START = 0x23;
const BROADCAST = 0x40;
const READY_BYTES = 2; // the empty frame, by which one board says that it has read a broadcast
const LONGEST_LINE = 256; // what a board's serial buffer holds

export class EmulatedPort {
  // Bytes both ways: those that a bus carries once for all its boards, and those that are one board's.
  traffic = { shared: 0, own: 0 };

  constructor(pool, boards) {
    Object.assign(this, { pool, boards, byAddress: new Map(boards.map((board) => [board.address, board])) });
  }

  async listen() {
    const server = createServer({ noDelay: true }, (socket) => this.#serve(socket));
    await once(server.listen(0, "127.0.0.1"), "listening");
    return server.address().port;
  }

  #serve(socket) {
    let unread = Buffer.alloc(0);
    socket.on("error", () => {}); // a host that goes away is no fault of the boards
    socket.on("data", (data) => {
      unread = Buffer.concat([unread, data]);
      const lines = [];
      for (let end; (end = unread.indexOf(NEWLINE)) >= 0; unread = unread.subarray(end + 1)) {
        lines.push(unread.subarray(0, end + 1).subarray(-LONGEST_LINE));
      }
      unread = unread.subarray(-LONGEST_LINE);
      const replies = this.#deliver(lines);
      if (replies.length) socket.write(replies);
    });
  }

  // A board takes all its lines in one turn, so that its state is swapped in only once.
  // The replies keep the order of the lines.
  #deliver(lines) {
    const inboxes = new Map();
    lines.forEach((line, index) => {
      const addressees = this.#addressees(line);
      this.traffic[addressees === this.boards ? "shared" : "own"] += line.length;
      for (const board of addressees) {
        if (!board.linked) continue;
        if (!inboxes.has(board)) inboxes.set(board, []);
        inboxes.get(board).push(index);
      }
    });
    const replies = lines.map(() => []);
    this.pool.each([...inboxes.keys()], (board) => {
      for (const index of inboxes.get(board)) replies[index].push(board.step(lines[index]));
    });
    const sent = replies.flat();
    for (const { length } of sent) this.traffic[length === READY_BYTES ? "shared" : "own"] += length;
    return Buffer.concat(sent);
  }

  // On a real bus every board reads every frame and drops the others'. Here that would take n times as long.
  #addressees(line) {
    const start = line.lastIndexOf(FRAME_START);
    const header = Buffer.from(line.toString("latin1", start + 1, start + 9), "base64");
    if (start < 0 || header.length < 4) return [];
    if (header[1] & BROADCAST) return this.boards;
    const board = this.byAddress.get(header.readUInt16LE(2));
    return board ? [board] : [];
  }
}
