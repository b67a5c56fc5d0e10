// The body that each chat service takes. In each, users' text pings nobody and makes no link with a text of its own. Pure.
import { clip, plain } from '../base/text.js'

const DISCORD_LENGTH = 2000
const SUPPRESS_EMBEDS = 4

/** A service is known by its path as well as its host, so that one behind a relay is known too. */
export function bodyFor(url: string, text: string, fields: object): object {
  const { hostname: host, pathname: path } = new URL(url)
  const isDiscord = /^\/api(\/v\d+)?\/webhooks\/\d+\/[^/]+\/?$/.test(path) || /(^|\.)discord(app)?\.com$/.test(host)
  if (isDiscord && !/\/slack\/?$/.test(path)) return forDiscord(plain(text))
  // Google Chat refuses any field that it does not know, and shows `&lt;` as it is.
  if (host === 'chat.googleapis.com' || /^\/v1\/spaces\/[^/]+\/messages$/.test(path))
    return { text: plain(text).replaceAll('<', '‹').replaceAll('>', '›') }
  if (/(^|\.)office(365)?\.com$/.test(host) || /^\/webhookb2\//.test(path)) return forTeams(plain(text))
  const isWorkflow =
    /\.(logic\.azure\.(com|us|cn)|powerplatform\.(com|us)|powerautomate\.com)$/.test(host) ||
    /\/triggers\/[^/]+\/paths\/invoke$/.test(path)
  // A workflow may be the user's own, and read the fields.
  if (isWorkflow) return { ...forSlack(plain(text)), ...fields, ...forTeams(plain(text)) }
  return { ...forSlack(plain(text)), ...fields }
}

/** Slack reads `<…>` as a ping or a link. Chats that take its format also ping on a bare `@`. */
function forSlack(text: string): object {
  const inert = text
    .replaceAll('&', '&amp;')
    .replaceAll('<', '&lt;')
    .replaceAll('>', '&gt;')
    .replace(/(?<![\w/])@(?=\w+(?![\w/-]))/g, '@\u200b')
  return { text: inert, mrkdwn: false, unfurl_links: false }
}

function forDiscord(text: string): object {
  const content = clip(text.replace(/[\\*_~`|<[\]]/g, '\\$&'), DISCORD_LENGTH)
  return { content, allowed_mentions: { parse: [] }, flags: SUPPRESS_EMBEDS }
}

/** An Adaptive Card. Unlike a `TextBlock`, a `TextRun` is not read as Markdown. */
function forTeams(text: string): object {
  const content = {
    $schema: 'http://adaptivecards.io/schemas/adaptive-card.json',
    type: 'AdaptiveCard',
    version: '1.2',
    body: [{ type: 'RichTextBlock', inlines: [{ type: 'TextRun', text }] }],
  }
  const card = { contentType: 'application/vnd.microsoft.card.adaptive', contentUrl: null, content }
  return { type: 'message', attachments: [card] }
}
