import { once } from 'node:events';
import { Agent, request } from 'node:http';
import { userAt } from './shop.mjs';

/** A header stands in for a login. */
export const userOf = ({ headers }) => JSON.parse(headers['x-user']);

/**
 * The contender for a server that listens on this machine. Each of `requests` gives the method, the path and the body
 * that a user sends at one turn.
 */
export function clientOf(server, tables, requests, close) {
  const agent = new Agent({ keepAlive: true });
  const { port } = server.address();
  const workOf = (requestAt) => ({
    async run(turn) {
      const user = userAt(turn, tables);
      const [method, path, body] = requestAt(user, turn);
      const headers = { 'x-user': JSON.stringify(user), ...(body && { 'content-type': 'application/json' }) };
      const sent = request({ host: '127.0.0.1', port, method, path, headers, agent }).end(JSON.stringify(body));
      const [response] = await once(sent, 'response');
      const text = (await response.setEncoding('utf8').toArray()).join('');
      if (response.statusCode >= 300) throw new Error(text);
      return text;
    },
    show: (text) => JSON.parse(text),
  });
  return {
    works: Object.fromEntries(Object.entries(requests).map(([name, requestAt]) => [name, workOf(requestAt)])),
    close: () => (agent.destroy(), close()),
  };
}
