/** On MariaDB and MySQL, the lock of a SELECT does not reach its subqueries, and those would take the snapshot. */

export const SHARED_LOCK = 'LOCK IN SHARE MODE';

const LOCKS = /\b(?:FOR (?:UPDATE|SHARE)|LOCK IN SHARE MODE)\b/i;

/** Whether this is sure to be a read of a table without a lock. */
export const takesSnapshot = (sql: string): boolean =>
  /^\s*(?:SELECT|WITH)\b/i.test(sql) && /\bFROM\b(?! information_schema)/i.test(sql) && !LOCKS.test(sql);

/** Quoted text, quoted names and comments are tokens so that what is in them is none. */
const TOKEN = /('[^'\\]*(?:\\.[^'\\]*)*'|"[^"\\]*(?:\\.[^"\\]*)*"|`[^`]*`|\/\*.*?\*\/|[()]|\bSELECT\b| UNION\b)/s;

/** The aliases that relation conditions, recursive queries and association getters give to tables. */
const OUR_TABLE = /^`_(?:[rt]\d|source`)/;

/** What has been read so far inside one pair of brackets. */
interface Level {
  /** The token at which its latest SELECT starts. */
  start?: number | undefined;
  readsOurTable?: boolean;
  isUnion?: boolean;
}

/** If the statement locks rows, each subquery that the policy has put into it gets a shared lock. */
export function withSharedLocks(sql: string): string {
  if (!LOCKS.test(sql)) return sql;
  const tokens = sql.split(TOKEN);
  const levels: Level[] = [{}];
  const endSelect = (level: Level, end: number): void => {
    const { start, readsOurTable, isUnion } = level;
    Object.assign(level, { start: undefined, readsOurTable: false });
    if (start === undefined || !readsOurTable || levels.length === 1) return;
    if (isUnion) tokens[start] = `(${tokens[start]}`;
    tokens[end - 1] += ` ${SHARED_LOCK}${isUnion ? ')' : ''}`;
  };
  for (let at = 1; at < tokens.length; at += 2) {
    const token = tokens[at]!;
    const level = levels.at(-1) ?? {};
    level.isUnion ||= token === ' UNION';
    if (token === 'SELECT') Object.assign(level, { start: at, readsOurTable: false });
    if (OUR_TABLE.test(token) && tokens[at - 1]!.endsWith(' AS ')) level.readsOurTable = true;
    if (token === ' UNION' || token === ')') endSelect(level, at);
    if (token === '(') levels.push({});
    if (token === ')') levels.pop();
  }
  return tokens.join('');
}
