import { afterEach } from 'vitest';
import { AccessControl, guard } from '../../src/index.js';
import { connect, type Database } from './databases.js';

/** Gives each test that asks for one a guarded connection of its own, and an empty policy. */
export function usePolicyOn(database: Database) {
  const open: (() => Promise<void>)[] = [];
  afterEach(async () => {
    for (const close of open.splice(0)) await close();
  });
  return (options = {}, guardOptions = {}) => {
    const sql: string[] = [];
    const logging = (text) => sql.push(text);
    const { sequelize, close } = connect(database, { logging, define: { timestamps: false }, ...options });
    open.push(close);
    const ac = new AccessControl();
    guard(sequelize, ac, guardOptions);
    const may = (action) => ac.grant('user').execute(action);
    const mayNot = (action) => ac.deny('user').execute(action);
    const quote = (name) => sequelize.getQueryInterface().quoteIdentifier(name);
    return { sequelize, ac, may, mayNot, sql, quote, me: { actor: ac.can('user').context({ id: 1 }) } };
  };
}

export const isMysqlFamily = ({ dialect }: Database) => dialect === 'mariadb' || dialect === 'mysql';

export const FORBIDDEN = { code: 'FORBIDDEN' };
export const UNSUPPORTED = { code: 'UNSUPPORTED' };
