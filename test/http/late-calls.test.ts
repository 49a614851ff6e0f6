import { AsyncResource } from 'node:async_hooks';
import { DataTypes } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { actorScope, restApi } from '../../src/http/index.js';
import { AccessControl, guard } from '../../src/index.js';
import { connect } from '../support/databases.js';
import { serve } from './support/servers.js';
import { PAIRS } from './support/suite.js';

describe.each(PAIRS)('work that outlives a request, on $framework and $database.name', ({ framework, database }) => {
  const { sequelize, close } = connect(database);
  const Note = sequelize.define('Note', { text: DataTypes.STRING });
  const ac = new AccessControl([{ role: 'manager', action: '*', resource: 'Note' }]);
  guard(sequelize, ac);
  beforeAll(() => sequelize.sync());
  afterAll(close);

  const actor = () => ac.can('manager');
  const tryCount = () =>
    Note.count().then(
      () => 'ran',
      ({ code }) => code,
    );
  const waiting: (() => void)[] = [];
  const outcomes: Promise<string>[] = [];
  const leave = (job = tryCount) => void outcomes.push(new Promise<void>((go) => waiting.push(go)).then(job));
  Note.afterCreate(() => leave());
  const controllers = {
    Note: {
      async create(call, next) {
        leave();
        leave(call.actor.bind(tryCount));
        return next();
      },
    },
  };

  /** What becomes of the work of a handler, of its bound work, and of a hook's. */
  async function leftBy(...use: object[]) {
    const { send, stop } = await serve(framework, { use });
    onTestFinished(stop);
    expect((await send('POST /api/notes', { text: 'a' })).status).toBe(201);
    for (const go of waiting.splice(0)) go();
    return Promise.all(outcomes.splice(0));
  }

  it("refuses what the REST API's handlers and hooks leave running, unless it is bound", async () => {
    const refused = ['MISSING_ACTOR', 'ran', 'MISSING_ACTOR'];
    expect(await leftBy(restApi(sequelize, { actor, controllers }))).toEqual(refused);
    expect(await leftBy(actorScope(actor), restApi(sequelize, { controllers }))).toEqual(refused);
  });

  it('lets it run with expire: false', async () => {
    const ran = Array(3).fill('ran');
    expect(await leftBy(restApi(sequelize, { actor, controllers, expire: false }))).toEqual(ran);
    expect(await leftBy(actorScope(actor, { expire: false }), restApi(sequelize, { controllers }))).toEqual(ran);
  });

  it.runIf(framework === 'Express')('serves no request as the actor of an earlier one', async () => {
    let inFirstScope;
    const pooled = (_, __, next) => {
      inFirstScope ??= AsyncResource.bind((work) => work());
      inFirstScope(next);
    };
    const use = [actorScope(actor), { express: () => pooled }, restApi(sequelize, { onError() {} })];
    const { send, stop } = await serve(framework, { use });
    onTestFinished(stop);
    expect([(await send('GET /api/notes')).status, (await send('GET /api/notes')).status]).toEqual([200, 500]);
  });
});
