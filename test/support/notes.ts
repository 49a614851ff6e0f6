import { AccessControl, guard } from '../../src/index.js';
import { connect } from './databases.js';

/** A guarded connection for one test, under which Ann reads and writes the notes that she owns. */
export async function withNotes(database, options, body, Class?) {
  const { sequelize, close, prefix } = connect(database, { ...options, define: { timestamps: false } }, Class);
  const ac = new AccessControl();
  guard(sequelize, ac);
  const own = (where: object = { ownerId: '$.id' }, attributes = ['*']) =>
    ac.grant('user').execute('*').where(where).on('Note', attributes);
  try {
    await body({ sequelize, ac, own, prefix, actor: ac.can('user').context({ id: 1 }) });
  } finally {
    await close();
  }
}
