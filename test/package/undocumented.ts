// Shows that doc-comments.test.ts can fail: each name that starts with "bare" lacks a doc comment.

export const bare = 1;

/** Has one. */
export declare class Documented {
  private secret: string;
  bareMethod(): void;
  /** Has one. */
  method(options: {
    bareOption?: boolean;
    /** Has one. */
    option?: boolean;
  }): void;
}
