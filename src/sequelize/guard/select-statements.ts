/** Hooks can be turned off and miss most paths, so the policy is applied at the query interface, where every read ends. */
import { currentScope, runAsCheckedSql } from '../../runtime/scope.js';
import { hasAliasedColumns, markAliased } from '../redact/aliased.js';
import { isModel, type Options } from '../internals/index.js';
import { schemaOf } from '../models/model-schema.js';
import { withNames } from '../../sql/names.js';
import { Sql } from '../../sql/sql.js';
import { promised } from '../../core/support.js';
import type { Installation } from './installation.js';
import { layer, type Original } from '../internals/patch.js';
import { asksAbilities, selectAllowingAll } from '../read/abilities.js';
import { runSelect } from '../read/select.js';
import { isRestricted, refuseUnchecked } from './unchecked-statements.js';
import { READS } from '../transactions/joining.js';

const patch = layer();

function guardRead(installation: Installation, method: keyof typeof READS, original: Original): Original {
  const { optionsAt, modelAt } = READS[method];
  const pass: Original = (...args) => {
    const { call, isCheckedSql } = currentScope();
    if (isCheckedSql) return original(...args);
    const options = (args[optionsAt] ?? {}) as Options;
    const model = isModel(args[modelAt]) ? args[modelAt] : undefined;
    const send = (final = options): Promise<unknown> => original(...args.with(optionsAt, final));
    if (call?.type === 'reported') {
      call.facts.checkIncludes?.(options);
      return runAsCheckedSql(() => original(...args));
    }
    if (model && call?.type === 'read' && schemaOf(model) === call.references.root.schema)
      return runSelect(call, options, send, method === 'rawSelect' ? (args[2] as string) : undefined);
    const refused = refuseUnchecked(installation, { method, model, options }, () => original(...args));
    if (refused || !model || method !== 'select') return refused ?? original(...args);
    const allowsAll = asksAbilities(options) && isRestricted(options) === false;
    const rows = allowsAll ? selectAllowingAll(model, options, send) : original(...args);
    return hasAliasedColumns(model, options) ? rows.then((found) => markAliased(found, model, options)) : rows;
  };
  return (...args) => promised(() => pass(...args));
}

export function guardSelects(installation: Installation): void {
  const queryInterface = installation.database.getQueryInterface();
  const sql = Sql.of(installation.database);
  patch(
    sql.generator,
    'selectQuery',
    (original: (...args: unknown[]) => string) =>
      function selectQuery(this: unknown, ...args: unknown[]) {
        return withNames(sql, () => original.apply(this, args));
      },
  );
  for (const method of ['select', 'rawSelect'] as const)
    patch(queryInterface, method, (original: Original) =>
      guardRead(installation, method, original.bind(queryInterface)),
    );
}
