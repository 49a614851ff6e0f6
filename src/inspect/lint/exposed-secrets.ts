import words from 'lodash/words.js';
import type { Column } from '../../core/conditions/schema.js';
import type { FieldList } from '../../core/policy/fields.js';
import type { Rule } from '../../core/policy/rule.js';
import type { View } from '../../core/policy/view.js';
import { openedBy } from '../paths.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { warning, type Finding } from './finding.js';

/** The name must end in the secret itself, so `passwordHash` is one and `passwordChangedAt` is not. */
const SECRET =
  /(?:^| )(?:pass ?word|passwd|pwd|pass ?phrase|secret|token|salt|credential|(?:api|private|secret|access|encryption|signing) ?key|(?:recovery|backup) code)s?(?: (?:hash|digest|encrypted|ciphertext))?$/;

const HOLDS_SECRETS = new Set(['text', 'uuid', 'json', 'opaque']);

const looksSecret = ({ name, type }: Column): boolean =>
  HOLDS_SECRETS.has(type.kind) && SECRET.test(words(name).join(' ').toLowerCase());

function exposed(view: View, list: FieldList): string[] {
  const schema = view.schema!;
  return schema
    .members()
    .flatMap((name) => schema.column(name) ?? [])
    .filter((column) => !column.hidden && looksSecret(column) && !list.mentions(column.name))
    .filter((column) => list.child(column.name).self && view.unmaskedCondition(column) !== undefined)
    .map(({ name }) => `${schema.name}.${name}`);
}

export function exposedSecrets(analysis: PolicyAnalysis, rules: readonly Rule[]): Finding[] {
  const hasSecrets = analysis.schemas.some((schema) => schema.columns().some(looksSecret));
  const reading = hasSecrets ? rules.filter(({ denies, actions }) => !denies && actions.matches('read')) : [];
  return reading.flatMap((rule) =>
    analysis.modelsOf(rule).flatMap((schema) => {
      const access = analysis.access(rule.role, 'read', schema.name);
      const view = access.viewOf(rule);
      const isDenied = access.rowDenies.some((deny) => access.holds(deny) === true);
      const places = isDenied ? [] : [{ path: [], list: rule.fields, view }, ...openedBy(view, rule.fields)];
      return places.flatMap(({ path, list, view }) =>
        exposed(view, list).map((field) => {
          const pattern = [...path, field.slice(view.schema!.name.length + 1)].join('.');
          const message = `${field} looks secret, and "${[...path, '*'].join('.')}" lets the role ${rule.role} read it. Mark the attribute as hidden or add "!${pattern}". If it is meant, list it by name.`;
          return warning('exposed-secret', rule, message);
        }),
      );
    }),
  );
}
