import { afterAll, afterEach, beforeAll, beforeEach, describe, expect } from 'vitest';
import { restApi } from '../../../src/http/index.js';
import { servers, sqlite } from '../../support/databases.js';
import { openLeague, type League } from './league.js';
import { FRAMEWORKS, serve, type Served } from './servers.js';

/** Every framework on SQLite, and every other database behind one of them. */
export const PAIRS = [
  ...FRAMEWORKS.map((framework) => ({ framework, database: sqlite })),
  ...servers.map((database, at) => ({ framework: FRAMEWORKS[at % FRAMEWORKS.length], database })),
];

interface Tools {
  league: League;
  /** Paths are below /api. */
  send: Served['send'];
  /** The `id` of each row that a GET lists. */
  ids(path: string): Promise<number[]>;
  /** The status, and the parameter or the fields that the error names. */
  refusal(...request: Parameters<Served['send']>): Promise<unknown[]>;
}

export function onEveryFramework(title: string, tests: (tools: Tools) => void) {
  describe.each(PAIRS)(`${title}, on $framework and $database.name`, ({ framework, database }) => {
    const league = {} as League;
    const errors: unknown[] = [];
    let served: Served;
    beforeAll(async () => {
      Object.assign(league, await openLeague(database));
      const api = restApi(league.sequelize, {
        ...league.options,
        bodyLimit: 5000,
        onError: (error) => errors.push(error),
      });
      served = await serve(framework, { use: [api] });
    });
    beforeEach(() => league.reset());
    afterEach(() => expect(errors.splice(0)).toEqual([]));
    afterAll(async () => (await served?.stop(), league.close()));
    const send: Served['send'] = (line, ...rest) => served.send(line.replace(' ', ' /api'), ...rest);
    tests({
      league,
      send,
      async ids(path) {
        const { body } = await send(`GET ${path}`);
        return body.status === 'success' ? body.data.map(({ id }) => id) : body;
      },
      async refusal(...request) {
        const { status, body } = await send(...request);
        return [status, ...(body.parameter === undefined ? Object.keys(body.fields ?? {}) : [body.parameter])];
      },
    });
  });
}

/** One league for a file whose tests each start servers of their own. `league` is filled in before the first test. */
export function withOwnServers() {
  const league = {} as League;
  const running: Served[] = [];
  beforeAll(async () => void Object.assign(league, await openLeague(sqlite)));
  beforeEach(() => league.reset());
  afterEach(() => Promise.all(running.splice(0).map(({ stop }) => stop())));
  afterAll(() => league.close());
  async function start(...setup: Parameters<typeof serve>) {
    running.push(await serve(...setup));
    return running.at(-1)!.send;
  }
  return { league, start };
}
