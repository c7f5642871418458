/**
 * The part of the script that keeps a rate: a rolling window of entries, with their total.
 */
export const windows = `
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

local function spend(window, id, amounts)
  local amount = amounts[window.measure] or 0
  if amount == 0 then return end
  redis.call('ZADD', window.times, micros, id)
  setAmount(window, id, amount)
end

-- True if it frees anything.
local function amend(window, kind, id, amounts)
  if kind == 'spend' then return spend(window, id, amounts or usualAmounts) end
  local amount = kind == 'void' and 0 or amounts[window.measure]
  return amount and redis.call('ZSCORE', window.times, id) and setAmount(window, id, amount)
end

local function openWindow(rate, times, amounts)
  local window = { limit = rate.limit, measure = rate.measure, times = times, amounts = amounts }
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

-- The milliseconds until an amount fits, or a part of them if that is more than 200 entries away.
local function windowWait(window, amount)
  local total = window.sum + window.rest + amount
  if fits(total, window.limit) then return 0 end
  if not fits(amount, window.limit) then return forever end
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

local function saveWindow(window)
  if not window.changed or redis.call('EXISTS', window.times) == 0 then return end
  redis.call('HSET', window.amounts, 'sum', window.sum, 'rest', window.rest)
  local expiry = now + math.ceil(window.per / 1000) + 1
  redis.call('PEXPIREAT', window.times, expiry)
  redis.call('PEXPIREAT', window.amounts, expiry)
end
`
