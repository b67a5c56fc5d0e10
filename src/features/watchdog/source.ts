// The build puts thread.ts here as text, with all that it imports. A bundler would leave the file behind.
export const SOURCE: string = ''
