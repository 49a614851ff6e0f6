/** Tells which tokens of a template name columns. In doubt, a word is taken for a name. */
import type { Span } from './brackets.js';
import type { Outline } from './outline.js';
import { isSign, isWord, words, type Token } from './tokens.js';

/** No database takes these for columns, unless they are quoted. */
const RESERVED = words(`
  all and as between case collate distinct else exists from group having in is limit not null on or order select then
  union using values when where true false current_date current_time current_timestamp localtime localtimestamp`);

/** These follow an operand. Elsewhere some databases allow them as the names of columns. */
const TRAILING = words(`
  asc desc nulls end like ilike glob escape by filter over second minute hour day week month quarter year`);

/** The words besides the reserved ones that an operand follows. */
const BEFORE_OPERANDS = words(`
  by like ilike glob regexp rlike match escape to div mod xor binary interval zone for placing both leading trailing
  symmetric variadic distinctrow high_priority straight_join offset`);

/** A word after these is an alias, a type, a collation or a window. */
const BEFORE_OTHER_NAMES = words('as collate over nulls');

const TYPES_OF_LITERALS = words('date time timestamp timestamptz interval');

/** Their first argument is a unit of time. */
const UNIT_FUNCTIONS = words('extract timestampdiff timestampadd');

/** Whether the token at this place is surely the last of an operand, so that no column can follow it. */
export function endsOperand(outline: Outline, at: number): boolean {
  const { tokens } = outline;
  const token = tokens[at];
  if (token?.kind !== 'sign') return token !== undefined && token.kind !== 'word' && token.text !== '?';
  const opening = outline.opening(at);
  // DISTINCT ON (…) and OPERATOR(…) stand before an operand.
  return opening !== undefined && !isWord(tokens[opening - 1], 'on', 'operator');
}

/** Whether a word that is neither quoted nor qualified has a meaning of its own here. */
function isKeyword(outline: Outline, at: number): boolean {
  const [before, token, next] = [outline.tokens[at - 1], outline.tokens[at], outline.tokens[at + 1]];
  if (isWord(token, ...RESERVED) || outline.opening(at) !== undefined) return true;
  if (isWord(token, ...outline.syntax.reservedWords)) return true;
  if (isWord(token, ...TYPES_OF_LITERALS) && ['string', 'value', 'parameter'].includes(next?.kind ?? '')) return true;
  if (isSign(before, '(') && isWord(outline.tokens[at - 2], ...UNIT_FUNCTIONS)) return true;
  if (isWord(before, 'not')) return isWord(token, 'like', 'ilike', 'glob');
  if (isWord(before, 'order', 'group', 'partition')) return isWord(token, 'by');
  return isWord(token, ...TRAILING) && before?.kind === 'word' && !isWord(before, ...RESERVED, ...BEFORE_OPERANDS);
}

/** Under ANSI_QUOTES, MySQL takes a string in double quotes for a name. */
const mayBeName = ({ kind, source }: Token): boolean => kind === 'word' || kind === 'name' || source.startsWith('"');

/** The name of a column that starts at this place, with the names of its table and schema before it. */
export function columnNameAt(outline: Outline, at: number): Span | undefined {
  const { tokens } = outline;
  const [before, token] = [tokens[at - 1], tokens[at]!];
  if (!outline.scopes.has(at) || token.kind === 'sign' || isSign(before, '.', '::')) return undefined;
  let to = at + 1;
  while (isSign(tokens[to], '.') && to + 1 < tokens.length) to += 2;
  if (isSign(tokens[to], '(', '=>')) return undefined;
  if (to > at + 1) return { from: at, to };
  if (!mayBeName(token) || endsOperand(outline, at - 1) || isWord(before, ...BEFORE_OTHER_NAMES)) return undefined;
  return token.kind === 'word' && isKeyword(outline, at) ? undefined : { from: at, to };
}
