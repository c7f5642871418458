/**
 * The part of the script that makes processes take turns at a gate.
 *
 * A process that the gate has refused stands in its line, with the room that its first call needs. Those behind it, or
 * not in it, leave that room. Otherwise a busy process would take back each slot that it frees.
 *
 * The others leave the room under their own limits, which may be higher. So a process that finds the gate over its limit,
 * or has waited long, adds what it lacks as a margin, and doubles the room for each second that this does not help.
 */
export const line = `
local marginLasts = 5 * placeMillis

-- A process whose place is unknown stands at the end.
local function secondsSince(place) return math.min(math.floor((micros - (place or micros)) / 1e6), 60) end

local function openLine(key, entries)
  return { key = key, entries = entries, place = entries[me] and entries[me][2] }
end

local function roomAhead(line, measure)
  local room = 0
  for process, entry in pairs(line.entries) do
    if process ~= me and (not line.place or entry[2] < line.place) then
      local asked = measure == 'slots' and entry[3] or measure == 'cost' and entry[4] or entry[measure]
      -- A process of the first release does not ask for more as it waits, so that is done for it here.
      local growth = entry.waited and 1 or 2 ^ math.max(0, secondsSince(entry[2]) - 2)
      room = room + (asked or (measure == 'calls' and 1 or 0)) * growth
    end
  end
  return room
end

-- By measure, the limit that has the least left.
local function tightest(gate)
  local limits = { slots = gate.concurrency and { limit = gate.concurrency, used = gate.others + gate.held } }
  for _, window in ipairs(gate.windows) do
    local used, other = window.sum + window.rest, limits[window.measure]
    if not other or window.limit - used < other.limit - other.used then
      limits[window.measure] = { limit = window.limit, used = used }
    end
  end
  return limits
end

local function standInLine(gate, ask, slots, lasts)
  local line, room, words = gate.line, { slots = slots }, {}
  local function note(name, number) words[#words + 1] = string.format(' %s=%.17g', name, number) end
  for measure, amount in pairs(ask.amounts) do room[measure] = amount end

  local before, waited = line.entries[me] or {}, secondsSince(line.place)
  if (before.marginsUntil or 0) <= now then before = {} end
  local marginsUntil = before.marginsUntil
  for measure, state in pairs(tightest(gate)) do
    local need, margin, growth = room[measure] or 0, before['margin:' .. measure] or 0, 1
    local lacks = (need > 0 or measure ~= 'slots') and not fits(state.used + need, state.limit)
    if lacks and (waited > 0 or not fits(state.used, state.limit)) then
      margin = math.max(margin, state.used + need - state.limit)
      growth, marginsUntil = 2 ^ waited, now + marginLasts
    end
    if margin > 0 then note('margin:' .. measure, margin) end
    room[measure] = math.min((need + margin) * growth, 1e300)
  end
  if waited > 0 then note('waited', waited) end
  if marginsUntil then note('marginsUntil', marginsUntil) end
  for measure, amount in pairs(room) do
    if measure ~= 'slots' and measure ~= 'cost' and amount ~= (measure == 'calls' and 1 or 0) then note(measure, amount) end
  end

  local numbers = string.format('%d %d %.17g %.17g', now + lasts, line.place or micros, room.slots, room.cost)
  redis.call('HSET', line.key, me, numbers .. table.concat(words))
  keep(line.key, lasts)
end

-- True if it had a place.
local function leaveLine(line)
  line.place = nil
  return line.entries[me] and redis.call('HDEL', line.key, me) == 1
end
`
