import { DONE } from '../../core/support.js';

/** Makes work on one connection take turns. A savepoint undoes all that was sent after it, by whomever. */
export class Queue {
  #tail: Promise<unknown> = DONE;
  /** How many have asked for a turn, and have not ended it. */
  length = 0;

  /** Waits for all earlier work, and gives the function that ends the turn. */
  async takeTurn(): Promise<() => void> {
    const earlier = this.#tail;
    let end: (value: void) => void;
    this.#tail = new Promise((resolve) => {
      end = resolve;
    });
    this.length++;
    await earlier;
    return () => {
      this.length--;
      // A promise holds on to the scope that it was made in.
      if (this.length === 0) this.#tail = DONE;
      end();
    };
  }

  /** Notes a statement that was sent while nobody had a turn. The next turn begins after it. */
  waitFor(sent: Promise<unknown>): void {
    const earlier = this.#tail;
    const next = (): Promise<unknown> => earlier;
    this.#tail = sent.then(next, next);
  }

  async idle(): Promise<void> {
    do (await this.takeTurn())();
    while (this.length > 0);
  }
}
