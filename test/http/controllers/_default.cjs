/* global module */
module.exports = { destroyAll: false };
