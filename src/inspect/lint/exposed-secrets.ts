import words from 'lodash/words.js';
import type { Column } from '../../core/conditions/schema.js';
import type { Rule } from '../../core/policy/rule.js';
import type { ModelSchema } from '../../sequelize/models/model-schema.js';
import { openedBy, type Opened } from '../paths.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { warning, type Finding } from './finding.js';

/** The name must end in the secret itself, so `passwordHash` is one and `passwordChangedAt` is not. */
const SECRET =
  /(?:^| )(?:pass ?word|passwd|pwd|pass ?phrase|secret|token|salt|credential|(?:api|private|secret|access|encryption|signing) ?key|(?:recovery|backup) code)s?(?: (?:hash|digest|encrypted|ciphertext))?$/;

const HOLDS_SECRETS = new Set(['text', 'uuid', 'json', 'opaque']);

const looksSecret = ({ name, type }: Column): boolean =>
  HOLDS_SECRETS.has(type.kind) && SECRET.test(words(name).join(' ').toLowerCase());

function exposed(rule: Rule, { path, list, view }: Opened): Finding[] {
  const schema = view.schema as ModelSchema;
  return schema
    .columns()
    .filter((column) => !column.hidden && looksSecret(column) && !list.mentions(column.name))
    .filter((column) => list.child(column.name).self && view.unmaskedCondition(column) !== undefined)
    .map(({ name }) => {
      const [wildcard, pattern] = ['*', name].map((last) => [...path, last].join('.'));
      const message = `${schema.name}.${name} looks secret, and "${wildcard}" lets the role ${rule.role} read it. Mark the attribute as hidden or add "!${pattern}". If it is meant, list it by name.`;
      return warning('exposed-secret', rule, message);
    });
}

export const hasSecrets = (schema: ModelSchema): boolean => schema.columns().some(looksSecret);

export function exposedSecrets(analysis: PolicyAnalysis, rule: Rule): Finding[] {
  return analysis.modelsOf(rule).flatMap((schema) => {
    const access = analysis.access(rule.role, 'read', schema.name);
    if (access.isAlwaysDenied) return [];
    const own = { path: [], list: rule.fields, view: access.viewOf(rule) };
    return [own, ...openedBy(own.view, own.list)].flatMap((opened) => exposed(rule, opened));
  });
}
