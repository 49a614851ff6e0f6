import { remember } from '../../core/support.js';
import type { Syntax } from './syntax.js';
import { isSign, isWord, type Token } from './tokens.js';

/** The tokens from `from` up to, but not including, `to`. */
export interface Span {
  readonly from: number;
  readonly to: number;
}

export const isWithin = (at: number, { from, to }: Span): boolean => at >= from && at < to;

/** Where a column is called "end", it follows one of these, or an operator. */
const BEFORE_OPERAND = ['case', 'when', 'then', 'else', 'and', 'or', 'not', 'between'];

/** Tokens with their brackets matched. CASE and END count as brackets too. */
export class Brackets {
  readonly isBalanced: boolean;
  readonly #closings = new Map<number, number>();
  readonly #openings = new Map<number, number>();
  readonly #conjuncts = new Map<number, readonly Span[]>();
  readonly #tests = new Map<number, readonly Span[]>();

  constructor(
    readonly tokens: readonly Token[],
    readonly syntax: Syntax,
  ) {
    const open: number[] = [];
    let isBalanced = true;
    tokens.forEach((token, at) => {
      const [innermost, before] = [tokens[open.at(-1) ?? -1], tokens[at - 1]];
      const followsOperand = before?.kind === 'sign' ? isSign(before, ')', ']') : !isWord(before, ...BEFORE_OPERAND);
      const endsCase = isWord(token, 'end') && isWord(innermost, 'case') && followsOperand;
      if (isSign(token, '(', '[') || (isWord(token, 'case') && !isWord(before, 'as'))) open.push(at);
      else if (endsCase || (isSign(token, ')', ']') && innermost?.kind === 'sign')) {
        this.#closings.set(open.at(-1)!, at);
        this.#openings.set(at, open.pop()!);
      } else if (isSign(token, ')', ']')) isBalanced = false;
    });
    this.isBalanced = isBalanced && open.length === 0;
  }

  /** The place after this token, or after the brackets that it opens. */
  after(at: number): number {
    return (this.#closings.get(at) ?? at) + 1;
  }

  /** Where the bracket was opened that this token closes. */
  opening(at: number): number | undefined {
    return this.#openings.get(at);
  }

  inside(at: number): Span {
    return { from: at + 1, to: this.#closings.get(at) ?? at + 1 };
  }

  /** Whether the span is one pair of round brackets with their contents. */
  isBracketed({ from, to }: Span): boolean {
    return isSign(this.tokens[from], '(') && this.#closings.get(from) === to - 1;
  }

  /** The places in the span that no bracket inside it encloses. */
  places({ from, to }: Span): number[] {
    const places: number[] = [];
    for (let at = from; at < to; at = this.after(at)) places.push(at);
    return places;
  }

  /** The parts of the span between those of its `places` that are separators. Some may be empty. */
  split(span: Span, isSeparator: (token: Token, at: number) => boolean): Span[] {
    const parts: Span[] = [];
    let { from } = span;
    for (const at of this.places(span)) {
      if (!isSeparator(this.tokens[at]!, at)) continue;
      parts.push({ from, to: at });
      from = at + 1;
    }
    parts.push({ from, to: span.to });
    return parts;
  }

  items(span: Span): Span[] {
    return this.split(span, (token) => isSign(token, ',')).filter(({ from, to }) => from < to);
  }

  /** The tests that a condition joins by AND. */
  conjuncts(span: Span): readonly Span[] {
    return remember(this.#conjuncts, this.#keyOf(span), () => this.#splitByAnd(span));
  }

  /** The tests that a condition joins in any way. */
  tests(span: Span): readonly Span[] {
    const isJunction = (token: Token): boolean =>
      isWord(token, 'or', 'xor') || (this.syntax.signsJoinTests === true && isSign(token, '||', '&&'));
    return remember(this.#tests, this.#keyOf(span), () =>
      this.split(span, isJunction).flatMap((part) => this.conjuncts(part)),
    );
  }

  #keyOf({ from, to }: Span): number {
    return from * (this.tokens.length + 1) + to;
  }

  #splitByAnd(span: Span): Span[] {
    const orSigns = this.syntax.signsJoinTests ? ['||', ':='] : [];
    const isOr = (token: Token | undefined): boolean => isWord(token, 'or', 'xor') || isSign(token, ...orSigns);
    if (span.from >= span.to) return [];
    if (this.places(span).some((at) => isOr(this.tokens[at]))) return [span];
    let isInBetween = false;
    const parts = this.split(span, (token) => {
      const isSeparator = isWord(token, 'and') && !isInBetween;
      if (isWord(token, 'and', 'between')) isInBetween = token.text === 'between';
      return isSeparator;
    });
    return parts.flatMap((part) => {
      const holdsTests = this.isBracketed(part) && !this.opensQuery(part.from);
      return holdsTests ? this.conjuncts(this.inside(part.from)) : part;
    });
  }

  /** Whether this token is a bracket around a query. */
  opensQuery(at: number): boolean {
    if (!isSign(this.tokens[at], '(')) return false;
    if (isWord(this.tokens[at + 1], 'select', 'with', 'values', 'table')) return true;
    const next = this.tokens[this.after(at + 1)];
    const goesOn = isWord(next, 'union', 'intersect', 'except', 'order', 'limit', 'offset', 'fetch');
    return (goesOn || isSign(next, ')')) && this.opensQuery(at + 1);
  }
}
