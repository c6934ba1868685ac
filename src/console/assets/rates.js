// Turns the server's totals into rates, by its own clock.

/** Follows the totals of whatever is on one page of a list. */
export class Rates {
  /** @type {Map<string, {time: number, total: number, rate: number | null}>} */
  #seen = new Map();

  /**
   * How much `total` grows in a second. Null until it has been seen twice, or after a restart.
   * @param {string} key
   * @param {number} time
   * @param {number} total
   */
  of(key, time, total) {
    const before = this.#seen.get(key);
    if (before?.time === time) return before.rate;
    const rate = before && total >= before.total && time > before.time ? (total - before.total) / (time - before.time) : null;
    for (const [other, seen] of this.#seen) if (seen.time < (before?.time ?? time - 60)) this.#seen.delete(other);
    this.#seen.set(key, { time, total, rate });
    return rate;
  }
}
