import { keepingFacts } from '../redact/conceal.js';
import { skipGettersOfMasks } from '../redact/getters.js';
import { noteAdHocScopes } from '../rewrite/ad-hoc-scopes.js';
import { baseOf, writeMethodsOf, type Association, type ModelClass } from '../internals/index.js';
import { hasSetters, SET_INCLUDE } from '../internals/private-members.js';
import { fillLoadedRowsDirectly } from '../internals/shortcuts/loaded-rows.js';
import { defineAbilityGetters } from '../read/abilities.js';
import { guardGet, guardHas } from '../read/associations.js';
import { guardLinkWrite } from '../write/methods/associations.js';
import { guardBulkCreate, guardBulkRemoval, guardIncrement, guardUpdate, guardUpsert } from '../write/methods/model.js';
import { notingLateChanges } from '../write/collect/late-changes.js';
import { trackingSet } from '../write/collect/changes.js';
import { batchFindByPk, batchGetter } from '../plugins/dataloader.js';
import { installationOf } from './installation.js';
import { guardRemoval, guardSave } from '../write/methods/instance.js';
import { followChanges, layer, type Method } from '../internals/patch.js';
import { guardAggregate, guardCount, guardFindAll } from '../read/finders.js';
import { guardReload } from '../read/reload.js';

const patch = layer();

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- each wrapper declares the signature that it wraps
type Wrappers = Record<string, (original: any) => Method>;

/** All other model methods that reach the database do so through these. */
export const STATIC_WRAPPERS: Wrappers = {
  findAll: guardFindAll,
  aggregate: guardAggregate,
  count: guardCount,
  bulkCreate: guardBulkCreate,
  upsert: guardUpsert,
  update: guardUpdate,
  destroy: guardBulkRemoval('delete'),
  restore: guardBulkRemoval('restore'),
  increment: guardIncrement,
};

export const INSTANCE_WRAPPERS: Wrappers = {
  save: guardSave,
  destroy: guardRemoval('delete'),
  restore: guardRemoval('restore'),
  reload: guardReload,
};

function guardAssociation(association: Association): void {
  patch(association, 'get', guardGet);
  batchGetter(association);
  patch(association, 'has', guardHas);
  for (const method of writeMethodsOf(association)) patch(association, method, guardLinkWrite(method));
}

type Warn = (this: ModelClass, options: unknown, attributes: string[]) => void;

/** Sequelize takes an option with the name of an attribute for a forgotten `where`. A history's table has an `actor`. */
const knowingActorOption = (original: Warn): Warn =>
  function warnOnInvalidOptions(options, attributes) {
    const others = 'actor' in this.rawAttributes ? attributes.filter((name) => name !== 'actor') : attributes;
    original.call(this, options, others);
  };

/** Catches up with a model whose attributes or associations may have changed. */
function refresh(model: ModelClass): void {
  const installation = installationOf(model.sequelize);
  if (!installation || !model.rawAttributes) return;
  installation.noteChange(model);
  if (hasSetters(model.prototype)) patch(baseOf(model).prototype, 'set', trackingSet);
  skipGettersOfMasks(model);
  Object.values(model.associations).forEach(guardAssociation);
}

/** Each model is patched, not their base class, whose methods sequelize-typescript has copied by the time we run. */
export function guardModel(model: ModelClass): void {
  for (const [name, wrap] of Object.entries(STATIC_WRAPPERS)) patch(model, name, wrap);
  for (const [name, wrap] of Object.entries(INSTANCE_WRAPPERS)) patch(model.prototype, name, wrap);
  batchFindByPk(model);
  patch(model, 'warnOnInvalidOptions', knowingActorOption);
  patch(model.prototype, 'changed', notingLateChanges);
  patch(model.prototype, SET_INCLUDE, keepingFacts);
  fillLoadedRowsDirectly(model);
  patch(
    model,
    'scope',
    (original: (...scopes: unknown[]) => ModelClass) =>
      function scope(this: ModelClass, ...scopes: unknown[]) {
        const scoped = original.apply(this, scopes);
        noteAdHocScopes(scoped, scopes);
        return scoped;
      },
  );
  defineAbilityGetters(model);
  followChanges(patch, model, refresh);
}
