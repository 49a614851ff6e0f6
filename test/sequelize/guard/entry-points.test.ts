import { BelongsTo, BelongsToMany, HasMany, HasOne, Model, QueryInterface } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { READS } from '../../../src/sequelize/transactions/joining.js';
import { METHODS } from '../../../src/sequelize/pipeline/statement.js';
import { INSTANCE_WRAPPERS, STATIC_WRAPPERS } from '../../../src/sequelize/guard/models.js';

const words = (text: string) => text.trim().split(/\s+/);

const methodsOf = (target: object) =>
  Object.entries(Object.getOwnPropertyDescriptors(target))
    .filter(([name, { value }]) => typeof value === 'function' && !/^(_|constructor$)/.test(name))
    .map(([name]) => name);

const unclassified = (target: object, ...classes: string[][]) =>
  methodsOf(target).filter((name) => !classes.flat().includes(name));

/** A Sequelize release that adds a way to the database fails here, until someone has decided what the guard does with it. */
describe('every method of the installed Sequelize is classified', () => {
  const HOOK = /^((before|after)[A-Z]|validationFailed$)/;

  it('on a model', () => {
    const throughGuarded = words(
      'findByPk findOne findAndCountAll max min sum create findOrBuild findOrCreate findCreateFind truncate decrement',
    );
    const rawSql = words('sync drop dropSchema describe');
    const noQuery = words(`
      init refreshAttributes removeAttribute getAttributes schema getTableName unscoped addScope scope warnOnInvalidOptions
      build bulkBuild hasAlias hasMany belongsToMany hasOne belongsTo getAssociations getAssociationForAlias
      runHooks addHook removeHook hasHook hasHooks Mixin default
    `);
    expect(
      unclassified(Model, Object.keys(STATIC_WRAPPERS), throughGuarded, rawSql, noQuery).filter(
        (name) => !HOOK.test(name),
      ),
    ).toEqual([]);
  });

  it('on an instance', () => {
    const throughGuarded = words('update increment decrement');
    const noQuery = words(`
      where toString getDataValue setDataValue get set setAttributes changed previous validate isSoftDeleted equals
      equalsOneOf setValidators toJSON runHooks addHook removeHook hasHook hasHooks
    `);
    expect(unclassified(Model.prototype, Object.keys(INSTANCE_WRAPPERS), throughGuarded, noQuery)).toEqual([]);
  });

  it.each([BelongsTo, BelongsToMany, HasMany, HasOne])('on $name', ({ prototype }) => {
    expect(
      unclassified(
        prototype,
        words('get has set add remove create'),
        words('count'),
        words('mixin verifyAssociationAlias'),
      ),
    ).toEqual([]);
  });

  it('on the query interface, where all that is not an exit is raw SQL', () => {
    const schemaAndTransactions =
      /^(create|drop|show|rename|add|remove|change|describe|get|assert|quote|ensure|normalize)[A-Z]|Transaction$|^(databaseVersion|tableExists|setIsolationLevel|deferConstraints)$/;
    expect(
      unclassified(QueryInterface.prototype, [...Object.keys(READS), ...METHODS]).filter(
        (name) => !schemaAndTransactions.test(name),
      ),
    ).toEqual([]);
  });

  it('and a new one would be noticed', () => {
    expect(unclassified({ findAll() {}, findSome() {} }, Object.keys(STATIC_WRAPPERS))).toEqual(['findSome']);
  });
});
