export const scopes = ['active'];
export const count = async (call, next) => ({ ...(await next()), from: 'file' });
