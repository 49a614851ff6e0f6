/** PostgreSQL cuts a name after this many bytes. The other databases allow more. */
export const NAME_BYTES = 63;

/** Whether every database and driver gives a value back under this very name, or in lower case where it is not quoted. */
export const isStableName = (name: string, prefix: string): boolean =>
  /^[a-z_]\w*$/i.test(name) && !(name in Object.prototype) && Buffer.byteLength(prefix + name) <= NAME_BYTES;
