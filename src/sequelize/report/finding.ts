import process from 'node:process';
import { Cache, MIB } from '../../core/cache.js';

/** One thing that enforcing the policy would have changed about a call. It holds no stored value. */
export interface ReportFinding {
  /** What would have changed. */
  readonly kind: 'refused' | 'no-actor' | 'raw-sql' | 'rows-withheld' | 'fields-withheld' | 'missing-context';
  /** `read`, `create`, `update`, `upsert`, `delete` or `restore`, and `query` for `sequelize.query()`. */
  readonly action: string;
  /** The model, which may be an included one. Undefined for raw SQL that belongs to no model. */
  readonly resource: string | undefined;
  /** The actor's roles. */
  readonly roles: readonly string[];
  /** The label of the rule that decided, where one did. */
  readonly rule: string | undefined;
  /** The fields that would be refused, withheld or masked. For `rows-withheld`, the hidden ones that a filter tests. */
  readonly fields: readonly string[];
  /** The include, as in `customer.address`. For `missing-context`, the path that has no value, as in `$.user.id`. */
  readonly path: string | undefined;
  /** The application's line that made the call. */
  readonly origin:
    | {
        /** The file's path. */
        readonly file: string;
        /** The line, counted from 1. */
        readonly line: number;
      }
    | undefined;
  /** What would change and what to do about it, in words. */
  toString(): string;
}

export type FindingData = Omit<ReportFinding, 'toString'>;

export const quoted = (names: readonly string[]): string => names.map((name) => `"${name}"`).join(', ');

function withheld({ kind, action, resource, fields, path }: FindingData): string {
  const source = path === undefined ? resource : `${resource} in the include "${path}"`;
  if (kind === 'rows-withheld') {
    const effect = action === 'read' ? 'would be left out' : `would be skipped by this ${action}`;
    const danger =
      path === undefined ? '' : ' Code that tests the include for null would take a hidden row for a missing one.';
    return `Rows of ${source} ${effect}.${danger} If this call needs them, widen a grant or make it as Omnipotent.`;
  }
  if (action !== 'read')
    return `This ${action} would store other values in ${quoted(fields)} of ${source}, by a preset or a stamp, or to keep what is hidden.`;
  const what = fields.length > 0 ? quoted(fields) : 'Fields';
  return `${what} of ${source} would be left out or masked. If this call needs them, add them to a grant. If not, leave them out of its attributes.`;
}

function describe(finding: FindingData, reason: string | undefined): string {
  const { kind, roles, origin, path, rule } = finding;
  const who = roles.length > 0 ? `, as ${roles.join(', ')}` : '';
  const heading = `${kind}${origin ? ` at ${origin.file}:${origin.line}` : ''}${who}`;
  if (kind !== 'missing-context') return `${heading}: ${reason ?? withheld(finding)}`;
  return `${heading}: The rule "${rule}" reads ${path}, which the actor's context lacks or has of another type. Correct the path, or add it to the context.`;
}

/** `toString` is not enumerable, so a finding compares and serializes as plain data. */
export const findingOf = (data: FindingData, reason: string | undefined): ReportFinding =>
  Object.defineProperty({ ...data }, 'toString', { value: () => describe(data, reason) });

/** A listener that prints each distinct finding once. */
export function printOnce(): (finding: ReportFinding) => void {
  const printed = new Cache<true>(8 * MIB);
  return (finding) => {
    const key = JSON.stringify(finding);
    if (printed.get(key)) return;
    printed.set(key, true);
    process.emitWarning(finding.toString(), 'AccessControlReport');
  };
}
