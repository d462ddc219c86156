// MicroPython's heap, read from outside. gc.mem_alloc() gives the same figure, but takes as long as a frame does.
//
// The heap starts with a table that has two bits for each block of 16 bytes, both zero if the block is free.
// Two more tables follow, of one bit for each block, and the blocks come last.

const BLOCK_BYTES = 16;
const BLOCKS_PER_TABLE_BYTE = 4;

export class HeapView {
  constructor(memory, start, bytes) {
    const end = start + bytes - ((start + bytes) % BLOCK_BYTES);
    const tableBytes = Math.floor((end - start - 1) / (2 + BLOCKS_PER_TABLE_BYTE * BLOCK_BYTES));
    this.table = new Uint8Array(memory, start, tableBytes);
    this.tableWords = new Int32Array(memory, start, tableBytes >> 2);
    this.firstBlock = end - tableBytes * BLOCKS_PER_TABLE_BYTE * BLOCK_BYTES;
  }

  usedBytes() {
    const { table, tableWords } = this;
    let blocks = 0;
    for (let i = 0; i < tableWords.length; i++) if (tableWords[i]) blocks += usedBlocks(tableWords[i]);
    for (let i = 4 * tableWords.length; i < table.length; i++) blocks += usedBlocks(table[i]);
    return blocks * BLOCK_BYTES;
  }

  /** An address beyond which no block is in use. */
  usedEnd() {
    let length = this.table.length;
    while (length && !this.table[length - 1]) length--;
    return this.firstBlock + length * BLOCKS_PER_TABLE_BYTE * BLOCK_BYTES;
  }
}

/** How many pairs of bits in a word are not zero. */
function usedBlocks(word) {
  const pairs = (word | (word >>> 1)) & 0x55555555;
  const nibbles = (pairs + (pairs >>> 2)) & 0x33333333;
  return Math.imul((nibbles + (nibbles >>> 4)) & 0x0f0f0f0f, 0x01010101) >>> 24;
}
