import type { Span } from './brackets.js';

/** Changes to the text of a template, by the places of its tokens. */
export class Edits {
  readonly #before = new Map<number, string>();
  readonly #instead = new Map<number, string>();
  readonly #after = new Map<number, string>();

  /** Puts text around an expression, inside all that has been put around the same tokens. */
  wrap({ from, to }: Span, opening: string, closing: string): void {
    this.#before.set(from, `${this.#before.get(from) ?? ''} ${opening}`);
    this.#after.set(to - 1, `${closing} ${this.#after.get(to - 1) ?? ''}`);
  }

  /** Puts text around a query, outside all that has been put around the same tokens. */
  enclose({ from, to }: Span, opening: string, closing: string): void {
    this.#before.set(from, opening + (this.#before.get(from) ?? ''));
    this.#after.set(to - 1, (this.#after.get(to - 1) ?? '') + closing);
  }

  replace(at: number, text: string): void {
    this.#instead.set(at, text);
  }

  replaceSpan({ from, to }: Span, text: string): void {
    for (let at = from; at < to; at++) this.replace(at, at === from ? text : '');
  }

  /** What to send for the token at this place. `write` gives the token itself. */
  apply(at: number, write: () => string): string {
    return (this.#before.get(at) ?? '') + (this.#instead.get(at) ?? write()) + (this.#after.get(at) ?? '');
  }
}
