/** Reads one grant row, as an application or a table gives it. */
import { RULE_KEYS } from '../policy/rule.js';
import { suggestSpelling } from '../suggest.js';
import { describeType, isArray, isPlainObject, type Dictionary } from '../support.js';
import { decodeTags, invalidGrants, parseJson } from './tagged-json.js';
import { otherFormatOf } from './other-formats.js';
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
  if (!isInstance(row))
    throw invalidGrants(`a grant is an object, not ${describeType(row)}.${otherFormatOf(row) ?? ''}`);
  const values = row.get({ plain: true });
  const stored = (row as { isNewRecord?: boolean }).isNewRecord === false;
  const fresh = (row as { _options?: { isNewRecord?: boolean } })._options?.isNewRecord;
  // Without its message, a rule still allows the same.
  const isAbsent = (key: string): boolean => key !== 'message' && key in row.rawAttributes && !(key in values);
  const absent = ROW_KEYS.find((key) => isAbsent(key) && !ignore.includes(key));
  if (stored && !fresh && absent) throw invalidGrants(`its "${absent}" column was not loaded. Select all columns.`);
  return values;
}

/** Text in a cell is JSON, unless it is a list with commas, the name of a function or a message. */
function readCell(key: string, cell: unknown): unknown {
  // role-acl takes empty text for no condition, so its tables hold that.
  if (cell === '' && (key === 'name' || key === 'message' || key === 'condition')) return undefined;
  if (key === 'name') return cell;
  if (ArrayBuffer.isView(cell)) return readCell(key, decodeText(cell as Uint8Array, `its "${key}"`));
  if (key === 'message') return cell;
  if (typeof cell !== 'string') return decodeTags(cell);
  const text = cell.trim();
  if (key === 'effect') return text.toLowerCase();
  const isJson = LISTS.has(key) ? /^["[]/.test(text) : /^["[{]|^(true|false|null)$/.test(text);
  return isJson ? decodeTags(parseJson(text, `its "${key}"`)) : text;
}

/** The cells of a row that are part of its rule, as they are stored. */
export function cellsOf(row: unknown, ignore: readonly string[]): { role: unknown; others: Dictionary } {
  const values = valuesOf(row, ignore);
  const others: Dictionary = {};
  const roles: unknown[] = [];
  for (const written of Object.keys(values)) {
    const key = written.trim();
    const cell = values[written];
    if (ignore.includes(key) || BOOKKEEPING.has(key)) continue;
    if (DELETION_MARKS.has(key)) {
      if (cell === null || cell === undefined) continue;
      throw invalidGrants(`it is marked as deleted by "${key}". Leave it out.`);
    }
    if (!ROW_KEYS.includes(key))
      throw invalidGrants(`unknown key "${key}".${otherFormatOf(values) ?? suggestSpelling(key, ROW_KEYS)}`);
    if (key === 'role' ? roles.length > 0 : key in others) throw invalidGrants(`the key "${key}" is given twice.`);
    if (key === 'role') roles.push(cell);
    else others[key] = cell;
  }
  return { role: readCell('role', roles[0]) ?? undefined, others };
}

const isEmpty = (value: unknown): boolean => !value || (isArray(value) && value.length === 0);

const isWildcard = (list: unknown): boolean => (isArray(list) && list.length === 1 ? list[0] : list) === '*';

/** The cells decoded, and the empty ones left out. Anything that would take a guess is an error. */
export function readCells(cells: Dictionary): Dictionary {
  const clean: Dictionary = {};
  for (const key of Object.keys(cells)) {
    const value = readCell(key, cells[key]);
    if (value !== undefined && (value !== null || key === 'attributes')) clean[key] = value;
  }
  if (clean.effect === 'grant' || clean.effect === 'allow') delete clean.effect;
  if (clean.extend === '' || (isArray(clean.extend) && clean.extend.length === 0)) delete clean.extend;
  const stray =
    'extend' in clean && RULE_KEYS.find((key) => key !== 'condition' && key !== 'name' && !isEmpty(clean[key]));
  // A table's default for the attribute list also lands on the rows that extend a role.
  if (stray && !(stray === 'attributes' && isWildcard(clean.attributes) && Object.keys(clean).every(isExtensionKey))) {
    throw invalidGrants(`it has both "extend" and "${stray}". Make two rows of it.`);
  }
  return clean;
}

/** A whole row, decoded. */
export function cleanRow(row: unknown): Dictionary {
  const { role, others } = cellsOf(row, []);
  return role === undefined ? readCells(others) : { role, ...readCells(others) };
}

const isExtensionKey = (key: string): boolean => ['extend', 'condition', 'name', 'attributes'].includes(key);
