/** Makes work on one connection take turns. A savepoint undoes all that was sent after it, by whomever. */
export class Queue {
  #tail: Promise<unknown> = Promise.resolve();
  #waiting = 0;

  get busy(): boolean {
    return this.#waiting > 0;
  }

  run<T>(work: () => Promise<T>): Promise<T> {
    this.#waiting++;
    const result = this.#tail.then(work).finally(() => this.#waiting--);
    this.#tail = result.catch(() => undefined);
    return result;
  }

  async idle(): Promise<void> {
    while (this.busy) await this.#tail;
  }
}
