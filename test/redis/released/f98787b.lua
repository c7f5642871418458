
local request = cjson.decode(ARGV[1])
local me, lineKey, seenKey = request.process, KEYS[1], KEYS[2]
local time = redis.call('TIME')
local micros = time[1] * 1000000 + time[2]
local now = math.floor(micros / 1000)
local patience, forever = 1000, 1000000000000

-- A request that was held up on a lost connection must not undo a later one.
if request.sequence <= (tonumber(redis.call('GET', seenKey)) or 0) then return { {}, {} } end
redis.call('SET', seenKey, request.sequence, 'PX', request.lease)

local function fits(total, limit) return total <= limit * (1 + 1e-12) end

local function keep(key, millis)
  if redis.call('PTTL', key) < millis then redis.call('PEXPIRE', key, millis) end
end

-- A hash by process, each value a list of numbers that begins with its expiry.
local function readLive(key)
  local live, fields = {}, redis.call('HGETALL', key)
  for i = 1, #fields, 2 do
    local numbers = {}
    for word in string.gmatch(fields[i + 1], '%S+') do numbers[#numbers + 1] = tonumber(word) end
    if numbers[1] > now then live[fields[i]] = numbers else redis.call('HDEL', key, fields[i]) end
  end
  return live
end

local function amountOf(window, cost, calls) return window.counts == 'cost' and cost or calls end

-- The rest is what the additions have rounded away, so that taking an amount back leaves no residue.
local function add(window, amount)
  local sum = window.sum + amount
  local added = sum - window.sum
  window.rest = window.rest + ((window.sum - (sum - added)) + (amount - added))
  window.sum, window.changed = sum, true
end

local function setAmount(window, id, amount)
  local before = tonumber(redis.call('HGET', window.amounts, id)) or 0
  redis.call('HSET', window.amounts, id, amount)
  add(window, -before)
  add(window, amount)
  return amount < before
end

local function spend(window, id, amount)
  if amount == 0 then return end
  redis.call('ZADD', window.times, micros, id)
  setAmount(window, id, amount)
end

local function openWindow(rate, times, amounts)
  local window = { limit = rate.limit, counts = rate.counts, times = times, amounts = amounts }
  local stored = redis.call('HMGET', amounts, 'sum', 'rest')
  window.sum, window.rest = tonumber(stored[1]) or 0, tonumber(stored[2]) or 0
  window.per = math.min(rate.per, forever) * 1000
  repeat
    local ids = redis.call('ZRANGEBYSCORE', times, '-inf', micros - window.per, 'LIMIT', 0, 500)
    if #ids == 0 then break end
    for _, amount in ipairs(redis.call('HMGET', amounts, unpack(ids))) do add(window, -(tonumber(amount) or 0)) end
    redis.call('ZREM', times, unpack(ids))
    redis.call('HDEL', amounts, unpack(ids))
  until #ids < 500
  if stored[1] and redis.call('EXISTS', times) == 0 then
    redis.call('DEL', amounts)
    window.sum, window.rest = 0, 0
  end
  return window
end

-- True if it frees anything.
local function amend(window, kind, id, cost)
  if kind == 'start' then return spend(window, id, amountOf(window, cost, 1)) end
  if kind == 'excess' then return spend(window, id, amountOf(window, cost, 0)) end
  if not redis.call('ZSCORE', window.times, id) then return false end
  if kind == 'void' then return setAmount(window, id, 0) end
  if window.counts == 'cost' then return setAmount(window, id, cost) end
end

-- The milliseconds until an amount fits, or a part of them if that is more than 200 entries away.
local function windowWait(window, amount)
  local total = window.sum + window.rest + amount
  if fits(total, window.limit) then return 0 end
  local at
  for from = 0, 190, 10 do
    local entries = redis.call('ZRANGE', window.times, from, from + 9, 'WITHSCORES')
    for i = 1, #entries, 2 do
      total = total - (tonumber(redis.call('HGET', window.amounts, entries[i])) or 0)
      at = math.max(1, math.ceil((entries[i + 1] + window.per - micros) / 1000))
      if fits(total, window.limit) then return at end
    end
    if #entries < 20 then break end
  end
  return at or forever
end

local gates, lost, freed, nextKey = {}, {}, {}, 3
for position, state in ipairs(request.gates) do
  local limits = position == 1 and request.shared or request.perKey
  local gate = { concurrency = limits.concurrency, key = KEYS[nextKey], held = state.held, others = 0, windows = {} }
  local pauseKey = KEYS[nextKey + 1]
  nextKey = nextKey + 2

  gate.paused = math.max(0, redis.call('PTTL', pauseKey))
  if state.pause and state.pause > gate.paused then
    redis.call('SET', pauseKey, '1', 'PX', state.pause)
    gate.paused = state.pause
  end

  local holders = readLive(gate.key)
  for process, holder in pairs(holders) do
    if process ~= me then gate.others = gate.others + holder[2] end
  end
  gate.recorded = holders[me] and holders[me][2] or 0
  local frees = gate.held < gate.recorded
  -- Lost slots are not recorded again, so that the next request hears of them if this answer does not arrive.
  local forgotten = gate.concurrency and (position > 1 or request.counted) and not fits(gate.held, gate.recorded)
  gate.lost = forgotten and gate.others > 0 and not fits(gate.others + gate.held, gate.concurrency)
  if gate.lost then lost[#lost + 1] = position end

  for i, rate in ipairs(limits.rates) do
    local window = openWindow(rate, KEYS[nextKey], KEYS[nextKey + 1])
    nextKey = nextKey + 2
    for _, change in ipairs(state.changes) do frees = amend(window, unpack(change)) or frees end
    gate.windows[i] = window
  end
  if frees then freed[#freed + 1] = state.name or '*' end
  gates[position] = gate
end

local nothing = { slots = 0, cost = 0, calls = 0 }

-- Room is left for what is reserved.
local function gateWait(gate, ask, slots, reserved)
  if gate.paused > 0 then return gate.paused end
  local total = gate.others + gate.held + slots + reserved.slots
  if gate.concurrency and slots > 0 and not fits(total, gate.concurrency) then return forever end
  local wait = 0
  for _, window in ipairs(gate.windows) do
    wait = math.max(wait, windowWait(window, amountOf(window, ask.cost + reserved.cost, 1 + reserved.calls)))
  end
  return wait
end

local function overOwnLimit(gate, ask)
  return request.ownLimit and ask.slots > 0 and not fits(gate.held + ask.slots, math.max(request.ownLimit, ask.weight))
end

local function pass(gate, ask, slots)
  gate.held = gate.held + slots
  for _, window in ipairs(gate.windows) do spend(window, ask.id, amountOf(window, ask.cost, 1)) end
end

-- A process that a shared limit has refused stands in the line, with what its first call needs. Those behind it, or
-- not in it, leave room for that call. Otherwise a busy process would take back each slot that it frees.
local line = readLive(lineKey)
local place = line[me] and line[me][2]

local function ahead()
  local reserved = { slots = 0, cost = 0, calls = 0 }
  for process, entry in pairs(line) do
    if process ~= me and (not place or entry[2] < place) then
      reserved = { slots = reserved.slots + entry[3], cost = reserved.cost + entry[4], calls = reserved.calls + 1 }
    end
  end
  return reserved
end

local verdicts, shared, reserved, refused = {}, gates[1], ahead(), nil
for i, ask in ipairs(request.asks) do
  local own = ask.gate and gates[ask.gate]
  if own and not own.wait then
    local wait = gateWait(own, ask, ask.keySlots, nothing)
    if wait > 0 then own.wait = wait end
  end
  -- A call that only this process holds back gets no place in the line.
  if not (own and own.wait) and overOwnLimit(shared, ask) then
    verdicts[i] = -forever
    break
  end
  verdicts[i] = own and own.wait or -gateWait(shared, ask, ask.slots, ask.express and nothing or reserved)
  if verdicts[i] < 0 then
    refused = ask
    break
  elseif verdicts[i] == 0 then
    pass(shared, ask, ask.slots)
    if own then pass(own, ask, ask.keySlots) end
    if place then
      place = nil
      reserved = ahead()
    end
  end
end

if refused then
  local entry = string.format('%d %d %.17g %.17g', now + patience, place or micros, refused.slots, refused.cost)
  redis.call('HSET', lineKey, me, entry)
  keep(lineKey, patience)
elseif line[me] then
  redis.call('HDEL', lineKey, me)
end
if line[me] and not (refused and place) then freed[#freed + 1] = '*' end

for _, gate in ipairs(gates) do
  if not gate.concurrency or gate.held <= 0 then
    if gate.recorded > 0 then redis.call('HDEL', gate.key, me) end
  elseif not gate.lost then
    redis.call('HSET', gate.key, me, string.format('%d %.17g', now + request.lease, gate.held))
    keep(gate.key, request.lease)
  end
  for _, window in ipairs(gate.windows) do
    if window.changed and redis.call('EXISTS', window.times) == 1 then
      redis.call('HSET', window.amounts, 'sum', window.sum, 'rest', window.rest)
      local expiry = now + math.ceil(window.per / 1000) + 1
      redis.call('PEXPIREAT', window.times, expiry)
      redis.call('PEXPIREAT', window.amounts, expiry)
    end
  end
end

-- Waking is only a shortcut, so a user who may not publish is no error.
if #freed > 0 then redis.pcall('PUBLISH', request.channel, me .. ' ' .. table.concat(freed, ' ')) end
return { verdicts, lost }
