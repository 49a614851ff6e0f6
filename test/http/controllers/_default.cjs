module.exports = { destroyAll: false };
