/** What the users of the soak send, and what they note of the answers. */
import { once } from 'node:events';
import { Agent, request } from 'node:http';
import { orderOf, userAt } from '../shop.mjs';

const ABORT_ONE_IN = 47;

const get = (path) => ({ method: 'GET', path: `/api/orders${path}` });
const patch = (id, title) => ({ method: 'PATCH', path: `/api/orders/${id}`, body: { title } });
const post = ({ teamId }, title) => ({ method: 'POST', path: '/api/orders', body: { title, teamId } });

/** Of each hundred requests, how many are of each kind. `stranger` is a user of another tenant. */
const MIX = [
  [45, ({ own }) => get(`/${own}`)],
  [25, () => get('?limit=20')],
  [15, ({ own, title }) => patch(own, title)],
  [10, ({ user, title }) => post(user, title)],
  [3, ({ foreign }) => ({ ...get(`/${foreign}`), isForbidden: true })],
  [1, ({ foreign, title }) => ({ ...patch(foreign, title), isForbidden: true })],
  [1, ({ stranger, title }) => ({ ...post(stranger, title), isForbidden: true })],
].flatMap(([share, requestOf]) => Array.from({ length: share }, () => requestOf));

/** The requests that one server gets. */
export class Traffic {
  requests = 0;
  aborted = 0;
  answered = 0;
  seconds = 0;
  leaks = 0;
  falseRefusals = 0;
  acknowledgedTitles = new Set();
  forbiddenTitles = new Set();
  #agent = new Agent({ keepAlive: true });

  constructor(name, port, tables) {
    Object.assign(this, { name, port, tables });
  }

  /** Every user sends one request after another, for this long. */
  async send(milliseconds) {
    const start = performance.now();
    const keepSending = async (_, turn) => {
      while (performance.now() < start + milliseconds) await this.#sendOne(turn);
    };
    await Promise.all(Array.from({ length: this.tables.users }, keepSending));
    this.seconds += (performance.now() - start) / 1000;
  }

  close() {
    this.#agent.destroy();
  }

  async #sendOne(turn) {
    const { tables } = this;
    const number = this.requests++;
    const [user, stranger] = [userAt(turn, tables), userAt(turn + 1, tables)];
    const [own, foreign] = [user, stranger].map((owner) => orderOf(owner, number % 18, tables));
    const title = `${this.name} ${number}`;
    // 37 and 100 share no factor, so the kinds come shuffled.
    const wanted = MIX[(number * 37) % MIX.length]({ user, stranger, own, foreign, title });
    if (wanted.isForbidden) this.forbiddenTitles.add(title);
    const answer = await this.#answerTo(user, wanted, number % ABORT_ONE_IN === 0 ? number % 400 : undefined);
    if (answer) this.#judge(user, wanted, answer);
    else this.aborted++;
  }

  async #answerTo(user, { method, path, body }, abortAfterMs) {
    const headers = { 'x-user': JSON.stringify(user), ...(body && { 'content-type': 'application/json' }) };
    const signal = abortAfterMs === undefined ? undefined : globalThis.AbortSignal.timeout(abortAfterMs);
    const sent = request({ host: '127.0.0.1', port: this.port, agent: this.#agent, method, path, headers, signal });
    try {
      const [response] = await once(sent.end(JSON.stringify(body)), 'response');
      return { status: response.statusCode, text: (await response.setEncoding('utf8').toArray()).join('') };
    } catch (error) {
      if (signal?.aborted) return undefined;
      throw error;
    }
  }

  /** A 500 is the right answer to a killed connection, and promises nothing. */
  #judge(user, { body, isForbidden }, { status, text }) {
    if (status >= 500) return;
    this.answered++;
    if (status >= 400) {
      if (!isForbidden) this.falseRefusals++;
      return;
    }
    const isUnreadable = (row) => row.tenantId !== user.tenantId || row.teamId !== user.teamId || 'margin' in row;
    if (isForbidden || [JSON.parse(text).data].flat().some(isUnreadable)) this.leaks++;
    if (body) this.acknowledgedTitles.add(body.title);
  }
}
