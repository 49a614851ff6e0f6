/** Reads one grant row, as an application or a table gives it. */
import { RULE_KEYS } from '../policy/rule.js';
import { suggestSpelling } from '../suggest.js';
import { describeType, isArray, isPlainObject, type Dictionary } from '../support.js';
import { decodeTags, invalidGrants, parseJson } from './tagged-json.js';
import { decodeText } from './decode-text.js';

const ROW_KEYS: readonly string[] = ['role', 'extend', ...RULE_KEYS];
const LISTS = new Set(['role', 'extend', 'resource', 'action', 'attributes']);
const BOOKKEEPING = new Set(['id', 'createdAt', 'updatedAt', 'created_at', 'updated_at']);
const DELETION_MARKS = new Set(['deletedAt', 'deleted_at']);

interface InstanceLike {
  readonly dataValues: Dictionary;
  readonly rawAttributes: Dictionary;
  get(options: { plain: true }): Dictionary;
}

const isInstance = (row: unknown): row is InstanceLike =>
  typeof row === 'object' && row !== null && 'dataValues' in row && 'rawAttributes' in row;

function valuesOf(row: unknown, ignore: readonly string[]): Dictionary {
  if (isPlainObject(row)) return row;
  if (!isInstance(row)) throw invalidGrants(`a grant is an object, not ${describeType(row)}.`);
  const values = row.get({ plain: true });
  const stored = (row as { isNewRecord?: boolean }).isNewRecord === false;
  const fresh = (row as { _options?: { isNewRecord?: boolean } })._options?.isNewRecord;
  const absent = ROW_KEYS.find((key) => key in row.rawAttributes && !(key in values) && !ignore.includes(key));
  if (stored && !fresh && absent) throw invalidGrants(`its "${absent}" column was not loaded. Select all columns.`);
  return values;
}

/** Text in a cell is JSON, unless it is a list with commas or the name of a function. */
function readCell(key: string, cell: unknown): unknown {
  if (key === 'name') return cell === '' ? undefined : cell;
  if (ArrayBuffer.isView(cell)) return readCell(key, decodeText(cell as Uint8Array, `its "${key}"`));
  if (typeof cell !== 'string') return decodeTags(cell);
  const text = cell.trim();
  if (key === 'effect') return text.toLowerCase();
  const isJson = LISTS.has(key) ? /^["[]/.test(text) : /^["[{]|^(true|false|null)$/.test(text);
  return isJson ? decodeTags(parseJson(text, `its "${key}"`)) : text;
}

/** A row with its cells decoded and its empty ones left out. Anything that would take a guess is an error. */
export function cleanRow(row: unknown, ignore: readonly string[] = []): Dictionary {
  const clean: Dictionary = {};
  const seen = new Set<string>();
  for (const [written, cell] of Object.entries(valuesOf(row, ignore))) {
    const key = written.trim();
    if (ignore.includes(key) || BOOKKEEPING.has(key)) continue;
    if (DELETION_MARKS.has(key)) {
      if (cell === null || cell === undefined) continue;
      throw invalidGrants(`it is marked as deleted by "${key}". Leave it out.`);
    }
    if (!ROW_KEYS.includes(key)) {
      throw invalidGrants(`unknown key "${key}".${suggestSpelling(key, ROW_KEYS)}`);
    }
    if (seen.has(key)) throw invalidGrants(`the key "${key}" is given twice.`);
    seen.add(key);
    const value = readCell(key, cell);
    if (value !== undefined && (value !== null || key === 'attributes')) clean[key] = value;
  }
  if (clean.effect === 'grant' || clean.effect === 'allow') delete clean.effect;
  if (clean.extend === '' || (isArray(clean.extend) && clean.extend.length === 0)) delete clean.extend;
  const stray = 'extend' in clean && RULE_KEYS.find((key) => key !== 'condition' && key !== 'name' && clean[key]);
  // A table's default for the attribute list also lands on the rows that extend a role.
  if (
    stray &&
    !(stray === 'attributes' && String(clean.attributes) === '*' && Object.keys(clean).every(isExtensionKey))
  ) {
    throw invalidGrants(`it has both "extend" and "${stray}". Make two rows of it.`);
  }
  return clean;
}

const isExtensionKey = (key: string): boolean => ['role', 'extend', 'condition', 'name', 'attributes'].includes(key);
