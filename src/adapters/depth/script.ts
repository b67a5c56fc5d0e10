// The two read-only scripts that measure a BullMQ, Bull or Bee-Queue queue. Their work does not grow with its length.
import { WINDOWS_MS } from '../../core/fleet/queues.js'

/** Each priority is read apart from the others, up to this many. The rest are sampled together. */
const MOST_BANDS = 100
/** Bee-Queue keeps a job's options in one value with its data. */
const MOST_BYTES = 2_000_000

/** BullMQ and Bull. */
export type HashSample = [
  position: number,
  name: string,
  timestamp: string,
  options: string,
  processedOn: string,
  failures: string,
  retriedOn: string,
  attempts: number,
  /** It has failed before, or has waited for its children. */
  hasPast: number,
  id: string,
]
/** `tail` is the end of the job's JSON, from its options on. */
export type BeeSample = [position: number, tail: string]

/** Jobs that leave in the order that they came: a list, or those of one priority. Position 0 is the next to leave. */
export type Band<Sample> = [size: number, samples: Sample[]]

export type SampleReply = [
  now: number,
  isPaused: number,
  isPartial: number,
  active: number,
  failed: number,
  delayed: [later: number, due: number, firstDueAt: number, dueInLong: number, dueInShort: number],
  bands: Band<HashSample | BeeSample>[],
]

/** Samples are dense at both ends of a band, and at most a `parts`th of the queue apart in between. */
export const SAMPLE = `
local call, base, library, parts = redis.call, ARGV[1], ARGV[2], tonumber(ARGV[3])
local time = call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local isBee, isBull = library == 'bee-queue', library == 'bull'
local bands, total, isPartial, bytes = {}, 0, 0, 0
local function whole(n) return string.format('%.0f', n) end

local function addBand(first, size, idAt)
  if size > 0 then bands[#bands + 1] = { first, size, idAt } end
  total = total + size
end
local function addPriorities(key, unit, size, idAt)
  while size > 0 do
    local first = 0
    if #bands < ${MOST_BANDS} then
      local score = call('ZRANGE', key, size - 1, size - 1, 'WITHSCORES')[2]
      first = math.min(size - 1, call('ZCOUNT', key, '-inf', '(' .. whole(math.floor(score / unit) * unit)))
    else
      isPartial, parts = 1, math.max(parts, 100)
    end
    addBand(first, size - first, idAt)
    size = first
  end
end
for _, name in ipairs(isBee and { 'waiting' } or { 'wait', 'paused' }) do
  local size = call('LLEN', base .. name)
  local function idAt(index) return call('LINDEX', base .. name, -1 - index) end
  -- Bull keeps jobs with a priority in the same list, in order, ahead of the others.
  local ranked = isBull and math.min(size, call('ZCARD', base .. 'priority')) or 0
  addBand(ranked, size - ranked, idAt)
  addPriorities(base .. 'priority', 1, ranked, idAt)
end
if not (isBee or isBull) then
  local key = base .. 'prioritized'
  addPriorities(key, 2 ^ 32, call('ZCARD', key), function(index) return call('ZRANGE', key, index, index)[1] end)
end

local function fromHash(position, id)
  local job = call('HMGET', base .. id, 'name', 'timestamp', 'opts', 'processedOn', 'heroku-jobs:v1:failures',
    'retriedOn', 'atm', 'attemptsMade')
  if not job[2] then return end
  local hasPast = call('HSTRLEN', base .. id, 'stacktrace') > 2 or call('EXISTS', base .. id .. ':processed') == 1
  return { position, job[1] or '', job[2], job[3] or '', job[4] or '', job[5] or '', job[6] or '',
    tonumber(job[7] or job[8]) or 0, hasPast and 1 or 0, id }
end
local function fromJson(position, id)
  local json = bytes < ${MOST_BYTES} and call('HGET', base .. 'jobs', id) or ''
  bytes = bytes + #json
  local found, from = 0
  while found do from, found = found, string.find(json, '"options":{', found + 1, true) end
  return from > 0 and { position, string.sub(json, from) }
end
local sampled, growth = {}, parts > 100 and math.huge or #bands > 4 and 1.5 or 0.25
for index, band in ipairs(bands) do
  local first, size, idAt = unpack(band)
  local samples, position = {}, 0
  while position < size do
    local id = idAt(first + position)
    local sample = id and (isBee and fromJson or fromHash)(position, id)
    if sample then samples[#samples + 1] = sample end
    local step = math.min(total / parts, growth * math.min(position + 1, size - position))
    -- An even step could meet the same name each time.
    local next = position + math.max(1, math.floor(step * (0.5 + math.random())))
    position = position < size - 1 and math.min(next, size - 1) or size
  end
  sampled[index] = { size, samples }
end

local delayed, unit = base .. 'delayed', isBee and 1 or 4096
local function dueSince(at) return call('ZCOUNT', delayed, whole(at * unit), whole(now * unit)) end
local due = dueSince(0)
local firstDueAt = due > 0 and call('ZRANGE', delayed, 0, 0, 'WITHSCORES')[2] / unit or now
local isPaused = isBull and call('EXISTS', base .. 'meta-paused') or call('HEXISTS', base .. 'meta', 'paused')
return { now, isPaused, isPartial, call('LLEN', base .. 'active'), call(isBee and 'SCARD' or 'ZCARD', base .. 'failed'),
  { call('ZCARD', delayed) - due, due, firstDueAt, dueSince(now - ${WINDOWS_MS.long}), dueSince(now - ${WINDOWS_MS.short}) },
  sampled }`

export const EVENTS_PAGE = 1000

export type EventsReply = [
  read: number,
  oldestId: string,
  found: [jobId: string, eventId: string, event: string, previousOrDueAt: string][],
]

/** One page of BullMQ's events, newest first, from the id in ARGV[1]. It keeps those that made one of these jobs wait. */
export const EVENTS = `
local wanted, found = {}, {}
for i = 2, #ARGV do wanted[ARGV[i]] = true end
local events = redis.call('XREVRANGE', KEYS[1], ARGV[1], '-', 'COUNT', ${EVENTS_PAGE})
for _, entry in ipairs(events) do
  local fields = entry[2]
  if wanted[fields[4]] and (fields[2] == 'waiting' or fields[2] == 'delayed') then
    found[#found + 1] = { fields[4], entry[1], fields[2], fields[6] or '' }
  end
end
return { #events, #events > 0 and events[#events][1] or '', found }`
