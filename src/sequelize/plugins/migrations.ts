import type { ModelClass } from '../internals/index.js';

const NAMES = ['SequelizeMeta', 'SequelizeData'];

/** The model in which umzug, and so sequelize-cli, lists the migrations or seeds that have run. Like them, it needs no actor. */
export const isMigrationLog = ({ name, primaryKeyAttributes, rawAttributes }: ModelClass): boolean =>
  NAMES.includes(name) &&
  Object.keys(rawAttributes).every((key) => key === primaryKeyAttributes[0] || /^(created|updated)_?at$/i.test(key));
