import { LIMITS } from '../../core/limits.js';
import { isActionName } from '../../sequelize/permissions/abilities.js';
import type { Dictionary } from '../../core/support.js';
import { badParameter, quoted } from '../errors.js';
import type { ExposedModel } from '../exposed-model.js';
import { readList } from './query-string.js';
import type { Selection } from './selection.js';

/** On a model with a field of that name, `abilities` is a filter like any other. */
export const abilitiesParameter = (exposed: ExposedModel): string =>
  exposed.column('abilities') ? '$abilities' : 'abilities';

/** `update` asks of the rows themselves, and `lines.update` of an association's, which it includes. */
export function applyAbilities(root: Selection, query: Dictionary): void {
  const parameter = abilitiesParameter(root.exposed);
  for (const path of readList(parameter, query[parameter] ?? [])) {
    const steps = path.split('.');
    let node = root;
    // An action's own name may hold dots.
    while (steps.length > 1 && node.exposed.child(steps[0]!)) {
      node = node.enter(steps.shift()!, parameter)!;
      node.shown = true;
    }
    const action = steps.join('.');
    if (!isActionName(action)) throw badParameter(parameter, `names ${quoted(path)}, which is no action.`);
    node.abilities.add(action);
    const most = LIMITS['number of abilities'];
    if (node.abilities.size > most) throw badParameter(parameter, `names more than ${most} actions.`);
  }
}
