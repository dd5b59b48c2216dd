-- Runs a script on a native dict, and prints a line for each call.

local ffi = require("ffi")

-- A worker reads the time from here, and refreshes it only between events. A
-- script runs within one event, so for its length the clock is ours to move.
ffi.cdef([[
typedef struct { long sec; unsigned long msec; } difftest_time;
difftest_time *ngx_cached_time;
]])

local function advance(ms)
    local clock = ffi.C.ngx_cached_time
    ms = tonumber(clock.msec) + ms
    clock.sec, clock.msec = clock.sec + math.floor(ms / 1000), ms % 1000
end

local WORDS = { ["true"] = true, ["false"] = false, ["{}"] = {} }

local function parse(word)
    if word:sub(1, 1) == "'" then
        return ngx.unescape_uri(word:sub(2))
    end
    local length, unit = word:match("^(%d+)%*(.+)")
    if length then
        return unit:rep(math.ceil(length / #unit)):sub(1, length)
    end
    return tonumber(word) or WORDS[word]
end

local function show(v)
    if type(v) == "string" then
        if #v > 40 or v:find("[^%w _]") then
            return ("#%d:%08x"):format(#v, ngx.crc32_long(v))
        end
        return '"' .. v .. '"'
    elseif type(v) == "number" then
        return ("%.17g"):format(v)
    elseif type(v) == "table" then
        for i = 1, #v do v[i] = show(v[i]) end
        return "{" .. table.concat(v, " ") .. "}"
    end
    return tostring(v)
end

-- Which argument of a method is a time.
local TIME = { set = 3, add = 3, replace = 3, safe_set = 3, safe_add = 3, incr = 4, expire = 2 }

local function answer(method, ok, ...)
    if not ok then
        return "raises"
    end
    local results, n = { ... }, select("#", ...)
    while n > 1 and results[n] == nil do n = n - 1 end
    if method == "ttl" and results[1] then
        results[1] = math.floor(results[1] * 1000 + 0.5)
    end
    for i = 1, math.max(n, 1) do results[i] = show(results[i]) end
    return table.concat(results, " ")
end

local function call(dict, line)
    local args, n = {}, -1
    for word in line:gmatch("%S+") do
        n = n + 1
        if n == 0 then args[0] = word else args[n] = parse(word) end
    end
    local method = args[0]
    if method == "wait" then
        advance(args[1])
        return "nil"
    end
    local at = TIME[method]
    if at and args[at] and args[at] ~= 0 then
        -- nginx truncates, and 1.001 * 1000 is just under 1001.
        args[at] = (args[at] + 0.001) / 1000
    end
    return answer(method, pcall(assert(dict[method], method), dict, unpack(args, 1, n)))
end

return function()
    ngx.req.read_body()
    local dict, answers = ngx.shared.dict, {}
    dict:flush_all()
    dict:flush_expired()
    for line in ngx.req.get_body_data():gmatch("[^\n]+") do
        answers[#answers + 1] = call(dict, line)
    end
    ngx.print(table.concat(answers, "\n"))
end
