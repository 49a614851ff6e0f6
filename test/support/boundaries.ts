/** Rows of a boundary, in short. */
export const row = (action, resource, more = {}) => ({ action, resource, ...more });
export const read = (resource, more = {}) => row('read', resource, more);

/** Gives a shop's actor, Ann by default, within these rows. */
export const bounding =
  ({ ac, ann }) =>
  (rows, actor = ann) =>
    actor.within(ac.boundary(rows, { paths: ['$.user.id', '$.plan'] }));
