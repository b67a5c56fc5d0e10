import { expect, test } from 'vitest'
import { bodyOf } from '../../../src/features/notices/message.js'

const NAME = '<users/all> @everyone [x](http://a.example) *b*'
const bodyAt = (url, message = `"${NAME}" failed.`) =>
  JSON.parse(JSON.stringify(bodyOf(url, { at: 1, kind: 'death', app: 'shop', message })))

test.each([
  'https://discord.com/api/webhooks/123/abc-DEF?thread_id=5',
  'https://canary.discordapp.com/api/v10/webhooks/123/abc',
  'http://127.0.0.1:8080/api/webhooks/123/abc',
])('Discord at %s gets content that pings nobody, within its limit', (url) => {
  expect(bodyAt(url)).toEqual({
    content: 'shop: "\\<users/all> @everyone \\[x\\](http://a.example) \\*b\\*" failed.',
    allowed_mentions: { parse: [] },
    flags: 4,
  })
  expect(bodyAt(url, '_'.repeat(1500)).content).toHaveLength(2000)
})

test('Google Chat gets text and no other field', () => {
  expect(bodyAt('https://chat.googleapis.com/v1/spaces/AAAA/messages?key=k&token=t')).toEqual({
    text: 'shop: "‹users/all› @everyone [x](http://a.example) *b*" failed.',
  })
})

test.each([
  'https://contoso.webhook.office.com/webhookb2/a@b/IncomingWebhook/c/d',
  'https://prod-05.westeurope.logic.azure.com:443/workflows/1/triggers/manual/paths/invoke?sig=s',
  'https://default1.2a.environment.api.powerplatform.com/powerautomate/automations/direct/workflows/1/triggers/manual/paths/invoke',
])('Teams at %s gets an Adaptive Card with no Markdown', (url) => {
  const body = [{ type: 'RichTextBlock', inlines: [{ type: 'TextRun', text: `shop: "${NAME}" failed.` }] }]
  expect(bodyAt(url)).toMatchObject({
    type: 'message',
    attachments: [{ contentType: 'application/vnd.microsoft.card.adaptive', content: { type: 'AdaptiveCard', body } }],
  })
})

test.each([
  'https://hooks.slack.com/services/T/B/X',
  'https://discord.com/api/webhooks/123/abc/slack',
  'https://example.com/api/webhooks/discord.com',
  'https://prod-05.westeurope.logic.azure.com/workflows/1/triggers/manual/paths/invoke',
])("%s gets Slack's text, with the event's fields", (url) => {
  expect(bodyAt(url)).toMatchObject({ text: expect.stringContaining('&lt;users/all&gt;'), kind: 'death', count: 1 })
})
