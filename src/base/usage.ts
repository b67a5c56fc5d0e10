/** The user asked for something that cannot be meant. Commands exit 2 for it. */
export class UsageError extends Error {}
